//! The file that names the class of each of a network's outputs, and how a data set's classes map to it.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::classes::{comparable, composed, is_wordnet_id};
use super::store::{Found, counted, some_of};
use crate::support::paths::expand_home;
use crate::support::text;

/// What a spreadsheet puts between cells.
const SEPARATORS: [char; 3] = [',', ';', '\t'];

/// The class of each of a network's outputs, from a text file with one to a line. Blank lines do not count.
pub fn read_class_list(path: &Path) -> Result<Vec<String>> {
    ClassList::read(path).map(|list| list.names)
}

pub struct ClassList {
    path: PathBuf,
    /// The class of each output.
    pub names: Vec<String>,
    /// The line of the file on which each name stands.
    line_numbers: Vec<usize>,
}

/// The output that stands for each class of a data set.
pub struct ClassMapping {
    /// Indexed by the data's label. A class without images has the output 0.
    pub outputs: Vec<u32>,
    /// How many of the outputs have images.
    pub outputs_used: usize,
}

impl ClassList {
    pub fn read(path: &Path) -> Result<Self> {
        let path = expand_home(path);
        let text = composed(&text::read(&path)?);
        let lines = text.lines().map(clean).zip(1..);
        let (names, line_numbers): (Vec<_>, Vec<_>) = lines.filter(|(name, _)| !name.is_empty()).unzip();
        ensure!(
            !names.is_empty(),
            "{} names no classes; write the class of each of the network's outputs, one to a line",
            path.display()
        );
        Ok(Self { path, names, line_numbers })
    }

    /// Finds the output for each class of which `found` has images. `source` is the user's name for the data.
    pub fn map(&self, found: &Found, source: &str) -> Result<ClassMapping> {
        let path = self.path.display();
        let index = NameIndex::new(&self.names);
        let classes = found.classes_with_images();
        let mut outputs = vec![0; found.classes];
        let mut missing = Vec::new();
        let mut ambiguous = Vec::new();
        for &class in &classes {
            let name = found.class_name(class);
            match index.outputs_for(&name)[..] {
                [output] => outputs[class] = output as u32,
                [] => missing.push(format!("`{name}`")),
                ref several => {
                    let lines = some_of(several.iter().map(|&output| self.line_numbers[output]));
                    ambiguous.push(format!("`{name}` (lines {lines})"));
                }
            }
        }
        let data_is_numbered = (0..found.classes).all(|class| is_number(&found.class_name(class)));
        if data_is_numbered && !self.names.iter().all(|name| is_number(name)) {
            bail!(
                "the classes of {source} have only numbers, so the names in {path} cannot be matched to them. Leave \
                 out --classes if the numbers are the network's outputs, or write on each line the number that the \
                 data gives to that output's class"
            );
        }
        ensure!(
            missing.is_empty(),
            "{path} has no line for {} of {source}: {}. Its lines are {}. Give each class the name or WordNet id that \
             its line has, or remove the images of classes that the network does not know",
            counted(missing.len(), "class"),
            some_of(&missing),
            some_of(self.names.iter().map(|name| format!("`{name}`")))
        );
        ensure!(
            ambiguous.is_empty(),
            "{path} has several lines for {} of {source}: {}. Name such a class by its WordNet id, or reword the \
             lines that do not mean it",
            counted(ambiguous.len(), "class"),
            some_of(&ambiguous)
        );
        let used: BTreeSet<u32> = classes.iter().map(|&class| outputs[class]).collect();
        Ok(ClassMapping { outputs, outputs_used: used.len() })
    }
}

/// The outputs that answer to each name, by the name's [`key`].
#[derive(Default)]
struct NameIndex {
    by_line: HashMap<String, BTreeSet<usize>>,
    /// By a line's WordNet id, by the words after it, and by each synonym among those.
    by_part: HashMap<String, BTreeSet<usize>>,
}

impl NameIndex {
    fn new(lines: &[String]) -> Self {
        let mut index = Self::default();
        for (output, line) in lines.iter().enumerate() {
            index.by_line.entry(key(line)).or_default().insert(output);
            let (id, words) = split_wordnet_id(line);
            for part in id.into_iter().chain([words]).chain(words.split(',')) {
                index.by_part.entry(key(part)).or_default().insert(output);
            }
        }
        index
    }

    /// A line that is the name and nothing else beats those that only contain it.
    fn outputs_for(&self, name: &str) -> Vec<usize> {
        let key = key(name);
        let outputs = self.by_line.get(&key).or_else(|| self.by_part.get(&key));
        outputs.into_iter().flatten().copied().collect()
    }
}

/// A name as it is looked up. A number may have leading zeros, as the names of folders often do.
fn key(name: &str) -> String {
    match name.parse::<u64>() {
        Ok(number) => number.to_string(),
        Err(_) => single_spaced(&comparable(&composed(name))),
    }
}

fn is_number(name: &str) -> bool {
    name.parse::<u64>().is_ok()
}

fn single_spaced(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The WordNet id with which a line starts, if any, and the rest of the line.
fn split_wordnet_id(line: &str) -> (Option<&str>, &str) {
    let (first, rest) = line.split_once(is_padding).unwrap_or((line, ""));
    let id = unquoted(first);
    if is_wordnet_id(&id.to_lowercase()) { (Some(id), rest) } else { (None, line) }
}

/// A line without the quotes, empty cells and spaces that a spreadsheet or a script leaves in it.
fn clean(line: &str) -> String {
    let text = match split_wordnet_id(unquoted(line)) {
        (Some(id), words) => format!("{id} {}", unquoted(words)),
        (None, words) => words.to_owned(),
    };
    single_spaced(&text.replace("\"\"", "\""))
}

fn is_padding(letter: char) -> bool {
    letter.is_whitespace() || SEPARATORS.contains(&letter)
}

/// The text without padding, and without one pair of quotes around all of it. An apostrophe stays.
fn unquoted(text: &str) -> &str {
    let text = text.trim_matches(is_padding);
    let inside = |(open, close): (char, char)| {
        let inside = text.strip_prefix(open)?.strip_suffix(close)?;
        // In `"n01440764","tench"`, the first and the last quote belong to different cells.
        let has_two_cells =
            inside.split(close).any(|part| part.contains(SEPARATORS) && part.chars().all(is_padding));
        (!has_two_cells).then_some(inside)
    };
    let quotes = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    quotes.into_iter().find_map(inside).map_or(text, str::trim)
}
