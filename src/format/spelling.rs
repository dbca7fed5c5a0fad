//! What the names of formats, block formats and accumulators have in common.

/// A name as the tables of names have it, whatever its case, spaces and hyphens.
pub fn normalized(typed: &str) -> String {
    typed.to_lowercase().replace(char::is_whitespace, "").replace('-', "_")
}

/// Has serde write a type by its `Display`, and read it by its `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text: String = serde::Deserialize::deserialize(deserializer)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;
