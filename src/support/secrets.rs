//! Keeping the passwords and signatures of web addresses out of messages.

/// `text` with the login and the query of each address in it replaced by `***`.
///
/// Messages quote what was typed, and an address can be typed for any flag or setting.
pub fn hidden(text: &str) -> String {
    text.split_inclusive(char::is_whitespace).map(hidden_in_word).collect()
}

fn hidden_in_word(word: &str) -> String {
    let (scheme, rest) = word.split_at(word.find("://").map_or(0, |at| at + "://".len()));
    let is_login = |login: &str| match login.split_once(':') {
        // A password may hold a slash, though it should be encoded.
        Some((user, _)) => !user.contains('/'),
        None => !scheme.is_empty() && !login.contains('/'),
    };
    let rest = match rest.rsplit_once('@') {
        Some((login, place)) if is_login(login) => format!("***@{place}"),
        _ => rest.to_owned(),
    };
    match rest.split_once('?') {
        Some((place, query)) if !scheme.is_empty() && !query.trim().is_empty() => {
            format!("{scheme}{place}?***{}", &query[query.trim_end().len()..])
        }
        _ => format!("{scheme}{rest}"),
    }
}

#[test]
fn logins_and_queries_are_hidden_and_nothing_else() {
    for (text, shown) in [
        ("no https://me:p/w@x@a.test/f here", "no https://***@a.test/f here"),
        ("`s3://key@a/f?sig=1&b=2`\nnext", "`s3://***@a/f?***\nnext"),
        ("me:pw@a.test/f", "***@a.test/f"),
    ] {
        assert_eq!(hidden(text), shown);
    }
    let plain = "owner/name@main: is http://a.test:8 or https://a.test/p@v1 right? me@a.test";
    assert_eq!(hidden(plain), plain);
}
