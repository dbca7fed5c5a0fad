//! The file that names the class of each of a network's outputs, and how a data set's classes map to it.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};

use super::classes::{GIVE_A_LIST, are_numbers, are_wordnet_ids, comparable, composed, is_wordnet_id};
use super::store::{Found, some_of};
use crate::support::paths::expand_home;
use crate::support::{counted, text};

/// What a spreadsheet puts between cells.
const SEPARATORS: [char; 3] = [',', ';', '\t'];

/// The class of each of a network's outputs, from a text file with one to a line.
/// Blank lines and comments do not count.
pub struct ClassList {
    /// What a message calls the list.
    origin: String,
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
        let (names, line_numbers): (Vec<_>, Vec<_>) =
            lines.filter(|(name, _)| !name.is_empty() && !is_remark(name)).unzip();
        ensure!(
            !names.is_empty(),
            "{} names no classes; write the class of each of the network's outputs, one to a line",
            path.display()
        );
        let list = Self { origin: path.display().to_string(), names, line_numbers };
        list.refuse_header()?;
        Ok(list)
    }

    /// The list in a network's own file, with its mapping, where it bears on the classes of `found`.
    ///
    /// A network that `keeps_its_outputs` must know every class. Any other may be given a new last layer, so its
    /// list only puts the same classes into its own order.
    pub fn of_network(
        names: &[String],
        found: &Found,
        source: &str,
        keeps_its_outputs: bool,
    ) -> Result<Option<(Self, ClassMapping)>> {
        // Bare numbers are the outputs themselves.
        if names.is_empty() || are_numbers(&found.class_names) || found.path.is_none() {
            return Ok(None);
        }
        let list = Self {
            origin: "the network's own list of classes".into(),
            names: names.iter().map(|name| composed(name)).collect(),
            line_numbers: (1..=names.len()).collect(),
        };
        // ImageNet's folders have WordNet ids, and its networks list words in the order of those ids.
        let is_imagenet = are_wordnet_ids(&found.class_names) && (found.classes, names.len()) == (1000, 1000);
        let is_reordering = |mapping: &ClassMapping| {
            (found.classes, mapping.outputs_used) == (names.len(), names.len())
                && !mapping.outputs.is_sorted()
        };
        match list.map(found, source) {
            Ok(mapping) if keeps_its_outputs || is_reordering(&mapping) => Ok(Some((list, mapping))),
            Err(error) if keeps_its_outputs && !is_imagenet => Err(anyhow!("{error}. {GIVE_A_LIST}")),
            _ => Ok(None),
        }
    }

    /// A title or a header would move every class to the next output. Among WordNet ids it can be recognised.
    fn refuse_header(&self) -> Result<()> {
        let lacks_id = |output: &usize| split_wordnet_id(&self.names[*output]).0.is_none();
        let without_id: Vec<usize> = (0..self.names.len()).filter(lacks_id).collect();
        let most_have_ids = 2 * without_id.len() < self.names.len();
        if let Some(&output) = without_id.first().filter(|_| most_have_ids) {
            bail!(
                "line {} of {}, `{}`, does not start with a WordNet id as the others do. Delete it if it is a header, \
                 or put an id such as n00000000 before it if it is an output's class",
                self.line_numbers[output],
                self.origin,
                self.names[output]
            );
        }
        Ok(())
    }

    /// Finds the output for each class of which `found` has images. `source` is the user's name for the data.
    pub fn map(&self, found: &Found, source: &str) -> Result<ClassMapping> {
        let path = &self.origin;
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
        if are_numbers(&found.class_names) && !are_numbers(&self.names) {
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
        Err(_) => single_spaced(&comparable(&clean(&composed(name)))),
    }
}

fn single_spaced(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The WordNet id with which a line starts, if any, and the rest of the line.
fn split_wordnet_id(line: &str) -> (Option<&str>, &str) {
    let (first, rest) = line.split_once([' ', ',']).unwrap_or((line, ""));
    if is_wordnet_id(&first.to_lowercase()) { (Some(first), rest.trim_start()) } else { (None, line) }
}

/// Whether a line is a comment, a spreadsheet's `sep=` line or a Markdown fence.
fn is_remark(line: &str) -> bool {
    ["# ", "sep=", "```"].iter().any(|start| line.starts_with(start))
}

/// A line in the form `ID synonym, synonym`, without the quotes, empty cells and spaces that a spreadsheet or a
/// script leaves in it.
fn clean(line: &str) -> String {
    let line = line.replace(['‘', '’'], "'");
    let cells = unquoted(&line).split(SEPARATORS).map(|cell| single_spaced(unquoted(cell)));
    let joined = cells.filter(|cell| !cell.is_empty()).collect::<Vec<_>>().join(", ");
    match split_wordnet_id(&joined) {
        (Some(id), words) if !words.is_empty() => format!("{id} {}", unquoted(words)),
        _ => joined,
    }
}

/// The text without spaces, separators and double quotes at its ends. Single quotes go only as a pair
/// around all of it, since one may be an apostrophe.
fn unquoted(text: &str) -> &str {
    let is_padding =
        |letter: char| letter.is_whitespace() || SEPARATORS.contains(&letter) || "\"“”".contains(letter);
    let text = text.trim_matches(is_padding);
    let inside = text.strip_prefix('\'').and_then(|text| text.strip_suffix('\''));
    let holds_several_cells =
        |inside: &str| SEPARATORS.iter().any(|mark| inside.contains(&format!("'{mark}")));
    inside.filter(|inside| !holds_several_cells(inside)).unwrap_or(text)
}
