//! Where a text may be cut, so that its pieces give the same tokens as the whole.
//!
//! A tokenizer takes out its added tokens, splits the rest into words, and tokenizes each word alone. A cut is safe
//! where a word is certain to end, whatever stands before and after, and no added token can reach across.

use std::collections::HashSet;

use serde_json::Value;
use tokenizers::AddedToken;

/// The normalizers that keep blanks, and change nothing across one.
const LOCAL_NORMALIZERS: [&str; 6] = ["NFC", "NFD", "NFKC", "NFKD", "Lowercase", "BertNormalizer"];
/// The pre-tokenizers that split at blanks and drop them.
const BLANK_SPLITTERS: [&str; 3] = ["BertPreTokenizer", "Whitespace", "WhitespaceSplit"];

/// The places at which a pre-tokenizer is known to end a word.
enum WordEnds {
    /// GPT-2's pattern ends a word before a run of blanks, and between a letter and punctuation. It looks ahead from
    /// within a run of blanks, so the end of such a run is not safe.
    Gpt2,
    /// The same pattern after a space is put before each piece, so a piece must already start with one.
    BeforeSpace,
    BeforeSpaceOrNewline,
    Unknown,
}

pub struct CutRule {
    word_ends: WordEnds,
    /// The neighbouring characters within added tokens.
    joined: HashSet<(char, char)>,
    /// The first and last characters of the added tokens that look at their neighbours.
    sensitive: HashSet<char>,
}

impl CutRule {
    /// `definition` is the contents of a `tokenizer.json`.
    pub fn of(definition: &Value, added_tokens: impl Iterator<Item = AddedToken>) -> Self {
        let mut rule =
            Self { word_ends: word_ends(definition), joined: HashSet::new(), sensitive: HashSet::new() };
        for token in added_tokens {
            let content = &token.content;
            rule.joined.extend(content.chars().zip(content.chars().skip(1)));
            if token.single_word || token.rstrip {
                rule.sensitive.extend(content.chars().next());
                rule.sensitive.extend(content.chars().next_back());
            }
            // A normalized token can match text that is spelt otherwise than `joined` has it.
            if token.normalized
                && !definition["normalizer"].is_null()
                && content.contains(char::is_whitespace)
            {
                rule.word_ends = WordEnds::Unknown;
            }
        }
        rule
    }

    pub fn allows(&self, left: char, right: char) -> bool {
        let ends_word = match self.word_ends {
            WordEnds::Gpt2 => matches!(right, ' ' | '\n' | '\t') || is_letter(left) && is_punctuation(right),
            WordEnds::BeforeSpace => right == ' ',
            WordEnds::BeforeSpaceOrNewline => matches!(right, ' ' | '\n'),
            WordEnds::Unknown => false,
        };
        ends_word
            && !left.is_whitespace()
            && !self.joined.contains(&(left, right))
            && !self.sensitive.contains(&left)
            && !self.sensitive.contains(&right)
    }
}

fn word_ends(definition: &Value) -> WordEnds {
    let normalizer = &definition["normalizer"];
    let pre_tokenizer = &definition["pre_tokenizer"];
    let is_one_of = |part: &Value, types: &[&str]| types.iter().any(|name| part["type"] == *name);
    if normalizer.is_null() && pre_tokenizer["type"] == "ByteLevel" && pre_tokenizer["use_regex"] != false {
        if pre_tokenizer["add_prefix_space"] == false { WordEnds::Gpt2 } else { WordEnds::BeforeSpace }
    } else if is_one_of(pre_tokenizer, &BLANK_SPLITTERS)
        && (normalizer.is_null() || is_one_of(normalizer, &LOCAL_NORMALIZERS))
    {
        WordEnds::BeforeSpaceOrNewline
    } else {
        WordEnds::Unknown
    }
}

/// Some characters that are letters in every version of Unicode: ASCII's, and those of scripts with no blanks.
fn is_letter(character: char) -> bool {
    matches!(character, 'a'..='z' | 'A'..='Z' | 'ぁ'..='ゖ' | '\u{4e00}'..='\u{9fa5}')
}

fn is_punctuation(character: char) -> bool {
    character.is_ascii_punctuation() || "、。，！？".contains(character)
}
