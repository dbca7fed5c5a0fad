//! Names from a file, as messages may show them.

/// Several times the longest module path in torchvision or timm.
const MAX_CHARACTERS: usize = 256;

/// Text from a file, made safe to keep and to show on a terminal.
pub fn printable(text: &str) -> String {
    text.chars().take(MAX_CHARACTERS).map(|letter| if letter.is_control() { '?' } else { letter }).collect()
}
