//! Splits PTX into words, strings and punctuation, and drops its comments.

use crate::error::{Result, bail};

pub struct Tokens<'a> {
    /// The text from the next token on.
    rest: &'a str,
    /// The line of the next token.
    pub line: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        let mut tokens = Self { rest: text, line: 1 };
        tokens.advance(0);
        tokens
    }

    /// The next token, which is empty at the end of the text.
    pub fn peek(&self) -> &'a str {
        let len = match self.rest.chars().next() {
            None => 0,
            Some('"') => self.rest[1..].find('"').map_or(1, |len| len + 2),
            Some(first) => word_len(self.rest.as_bytes()).max(first.len_utf8()),
        };
        &self.rest[..len]
    }

    pub fn take(&mut self) -> Result<&'a str> {
        let token = self.peek();
        if token.is_empty() {
            bail!("the text ends too early");
        }
        self.advance(token.len());
        Ok(token)
    }

    pub fn take_if(&mut self, expected: &str) -> bool {
        let is_next = self.rest.starts_with(expected) && self.peek() == expected;
        if is_next {
            self.advance(expected.len());
        }
        is_next
    }

    pub fn expect(&mut self, expected: &str) -> Result<()> {
        if !self.take_if(expected) {
            bail!("expected `{expected}`, found `{}`", self.peek());
        }
        Ok(())
    }

    pub fn skip_past(&mut self, last: &str) -> Result<()> {
        while self.take()? != last {}
        Ok(())
    }

    pub fn skip_line(&mut self) {
        self.advance(self.rest.find('\n').unwrap_or(self.rest.len()));
    }

    /// Moves on by `len` bytes, and then to the start of a token.
    fn advance(&mut self, len: usize) {
        let rest = skip_blanks(&self.rest[len..]);
        let skipped = &self.rest[..self.rest.len() - rest.len()];
        self.line += skipped.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
    }
}

fn skip_blanks(mut text: &str) -> &str {
    loop {
        text = text.trim_ascii_start();
        let end = match text.as_bytes() {
            [b'/', b'/', ..] => "\n",
            [b'/', b'*', ..] => "*/",
            _ => return text,
        };
        text = text[2..].split_once(end).map_or("", |(_, rest)| rest);
    }
}

/// A word holds its dots and double colons, so `ld.shared::cta.u32` is one word.
fn word_len(text: &[u8]) -> usize {
    let mut len = 0;
    loop {
        match &text[len..] {
            [b':', b':', ..] => len += 2,
            [byte, ..] if byte.is_ascii_alphanumeric() || b"_$%.".contains(byte) => len += 1,
            _ => return len,
        }
    }
}
