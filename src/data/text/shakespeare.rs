//! Finding Tiny Shakespeare, or else downloading it.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use sha2::{Digest, Sha256};

use crate::data::download::{Checksum, Remote};
use crate::data::entry::lower_name;
use crate::data::listing::Listing;
use crate::data::search::named::usual_places;
use crate::support::error::Stop;
use crate::support::{hex, text};

/// The source that names Tiny Shakespeare.
pub const SHAKESPEARE: &str = "shakespeare";

const SHA256: &str = "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed";
const REMOTE: Remote = Remote {
    url: "https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare/input.txt",
    checksum: Checksum::Sha256(SHA256),
};
/// The text has 1,115,394 characters. As UTF-16 with CRLF it takes a little over twice as many bytes.
const COPY_BYTES: std::ops::Range<u64> = 1_115_394..2_400_000;

/// The path of a valid copy.
pub fn find() -> Result<PathBuf> {
    let mut places = usual_places();
    let here = Path::new(SHAKESPEARE);
    if here.exists() {
        places.insert(0, here.to_owned());
    }
    if let Some(copy) = find_copy(&places, |path| is_copy(path, SHA256, &COPY_BYTES)) {
        return Ok(copy);
    }
    REMOTE.fetch().map_err(|error| {
        if error.is::<Stop>() {
            return error;
        }
        let places: Vec<_> = places.iter().map(|place| place.display().to_string()).collect();
        anyhow!(
            "found no Tiny Shakespeare with the right checksum in {}: {error:#}\nGet it from {} and pass --data PATH, \
             or set FLEXTRAIN_DATA to the folder that holds it. To try without it, pass --data synthetic.",
            places.join(" or "),
            REMOTE.url
        )
    })
}

/// Looks at each place, at its files, and at the files of its folders that are named for Shakespeare.
fn find_copy(places: &[PathBuf], is_copy: impl Fn(&Path) -> bool) -> Option<PathBuf> {
    let candidates = places.iter().flat_map(|place| {
        let listing = Listing::of(place).unwrap_or_default();
        let folders = listing.folders.into_iter().filter(|folder| lower_name(folder).contains(SHAKESPEARE));
        let nested = folders.flat_map(|folder| Listing::of(&folder).unwrap_or_default().files);
        [place.clone()].into_iter().chain(listing.files).chain(nested)
    });
    candidates.into_iter().find(|path| is_copy(path))
}

/// The hash is that of the clean text, so a copy that Git or an editor has saved in another way still counts.
fn is_copy(path: &Path, sha256: &str, sizes: &std::ops::Range<u64>) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.is_file() && sizes.contains(&metadata.len()))
        && text::read(path).is_ok_and(|text| hex(&Sha256::digest(text)) == sha256)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_copy_is_known_by_its_clean_text() {
        let place = tempfile::tempdir().unwrap();
        let places = [place.path().join("absent"), place.path().to_owned()];
        let sha256 = hex(&Sha256::digest("To be\n"));
        let find = || find_copy(&places, |path| is_copy(path, &sha256, &(1..100)));
        fs::write(place.path().join("input.txt"), "Not to be\n").unwrap();
        assert_eq!(find(), None);

        let copy = place.path().join("shakespeare_char/input.txt");
        fs::create_dir(copy.parent().unwrap()).unwrap();
        fs::write(&copy, "To be\r\n").unwrap();
        assert_eq!(find(), Some(copy));
    }
}
