//! Checking that the ranks of a run are about to compute the same thing.

use std::collections::BTreeMap;

use anyhow::Result;

use super::tasks::TaskData;
use crate::config::Config;
use crate::engine::ARITHMETIC_VERSION;
use crate::support::error::usage;
use crate::support::ranks::Ranks;

/// Things that ranks must agree on, by their names in a message.
pub type Facts = BTreeMap<String, String>;

/// The program, the settings and the data.
pub fn facts_of(config: &Config, data: &TaskData) -> Result<Facts> {
    let mut facts = config.shared_settings()?;
    facts.insert("flextrain's version".into(), env!("CARGO_PKG_VERSION").into());
    facts.insert("the arithmetic version".into(), ARITHMETIC_VERSION.to_string());
    facts.insert("the data's fingerprint".into(), data.fingerprint().into());
    Ok(facts)
}

/// Fails, on all ranks, unless each has the same `facts`.
pub fn check(ranks: &Ranks, facts: &Facts) -> Result<()> {
    let texts = ranks.gather_texts(&serde_json::to_string(facts)?)?;
    let first: Facts = serde_json::from_str(&texts[0])?;
    for (rank, text) in texts.iter().enumerate() {
        let other: Facts = serde_json::from_str(text)?;
        let Some(name) = first.keys().chain(other.keys()).find(|name| first.get(*name) != other.get(*name))
        else {
            continue;
        };
        let [of_first, of_other] =
            [&first, &other].map(|facts| facts.get(name).map_or("unset", String::as_str));
        return Err(usage(format!(
            "the ranks disagree: {name} is {of_first} on rank 0, and {of_other} on rank {rank}. All need the same \
             build, flags and data, and must see the same run folder"
        )));
    }
    Ok(())
}
