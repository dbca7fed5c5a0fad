//! What the environment asks of the stand-in. The crate's documentation lists the variables.

use std::fmt::Display;
use std::io::Write;
use std::str::FromStr;
use std::sync::LazyLock;

pub struct Settings {
    pub devices: i32,
    /// The major and the minor number.
    pub capability: [i32; 2],
    pub memory_bytes: usize,
    pub driver_version: i32,
    pub failing_launch: Option<usize>,
    pub corrupts: bool,
}

pub static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let capability = variable("STAND_IN_CAPABILITY").unwrap_or("9.9".to_string());
    let (major, minor) = capability.split_once('.').unwrap_or((&capability, "0"));
    Settings {
        devices: variable("STAND_IN_DEVICES").unwrap_or(1),
        capability: [major, minor].map(|number| parse("STAND_IN_CAPABILITY", number)),
        memory_bytes: variable::<usize>("STAND_IN_MEMORY_MIB").unwrap_or(4096) << 20,
        driver_version: variable("STAND_IN_DRIVER_VERSION").unwrap_or(13000),
        failing_launch: variable("STAND_IN_FAIL_AT_LAUNCH"),
        corrupts: variable("STAND_IN_CORRUPT") == Some(1),
    }
});

fn variable<T: FromStr>(name: &str) -> Option<T> {
    std::env::var(name).ok().map(|text| parse(name, &text))
}

/// A test with a mistyped setting should stop, and not pass by accident.
fn parse<T: FromStr>(name: &str, text: &str) -> T {
    text.parse().unwrap_or_else(|_| panic!("{name} cannot hold `{text}`"))
}

pub fn log(line: impl Display) {
    let Some(path) = std::env::var_os("STAND_IN_LOG") else { return };
    let file = std::fs::File::options().create(true).append(true).open(path);
    // One write keeps the lines of several processes apart.
    let written = file.and_then(|mut file| file.write_all(format!("{line}\n").as_bytes()));
    written.expect("STAND_IN_LOG should name a file that can be written");
}
