//! Paths as users write them.

use std::path::{Path, PathBuf};

/// Replaces a leading `~` with the home folder.
///
/// A path from a config file, from a quoted variable or from `--data=~/x` has not been through a shell's expansion.
/// Only a whole first component counts, so `~x` and `./~` stay as they are.
pub fn expand_home(path: impl AsRef<Path>) -> PathBuf {
    let path = path.as_ref();
    match (path.strip_prefix("~"), dirs::home_dir()) {
        (Ok(rest), Some(home)) if rest.as_os_str().is_empty() => home,
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_leading_tilde_of_its_own_is_the_home_folder() {
        let home = dirs::home_dir().unwrap();
        assert_eq!(expand_home("~").as_os_str(), home.as_os_str());
        assert_eq!(expand_home("~/sets/cifar"), home.join("sets/cifar"));
        for path in ["", "~x", "./~", "sets/~/cifar", "/~", "cifar10"] {
            assert_eq!(expand_home(path).as_os_str(), path);
        }
    }
}
