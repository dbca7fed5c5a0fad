//! Labels for a flat validation folder, from whichever of ImageNet's label lists lies near it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::listing::{Listing, Role, has_ending, has_image_ending, lower_name, start_of};
use super::matlab;
use super::store::some_of;
use crate::support::text;

const IMAGENET_CLASSES: usize = 1000;
const IMAGENET_VALIDATION_IMAGES: usize = 50_000;

/// The error for validation classes that have no training images.
pub fn lacking(classes: impl IntoIterator<Item = impl Display>) -> anyhow::Error {
    anyhow!(
        "validation has classes that training lacks: {}; add them to training, or remove their validation images",
        some_of(classes)
    )
}

/// The index of each of `names` among the training classes.
pub fn indices(names: &[impl AsRef<str>], classes: &[String]) -> Result<Vec<u32>> {
    let known: HashMap<&str, u32> = classes.iter().map(String::as_str).zip(0..).collect();
    let unknown: BTreeSet<_> =
        names.iter().map(AsRef::as_ref).filter(|name| !known.contains_key(name)).collect();
    if unknown.is_empty() {
        Ok(names.iter().map(|name| known[name.as_ref()]).collect())
    } else {
        Err(lacking(unknown))
    }
}

/// The label of each of `images`, and the name of the list that gave them.
pub fn for_flat_folder(
    folder: &Path,
    images: &[impl AsRef<Path>],
    classes: &[String],
) -> Result<(Vec<u32>, String)> {
    let files = files_near(folder);
    let images: Vec<String> = images.iter().map(|image| key(&lower_name(image.as_ref()))).collect();
    let mut lists: Vec<_> = files.iter().filter(|file| may_list_labels(file)).collect();
    lists.sort_by_key(|file| !lower_name(file).contains("val"));
    let mut first_fault = None;
    for list in lists {
        let labels = text::read(list).and_then(|text| {
            let names = class_names(rows(&text), &images, classes, &files);
            names
                .and_then(|names| indices(&names, classes))
                .with_context(|| format!("cannot take labels from {}", list.display()))
        });
        match labels {
            Ok(labels) => return Ok((labels, list.file_name().unwrap_or_default().to_string_lossy().into())),
            Err(fault) => first_fault = first_fault.or(Some(fault)),
        }
    }
    Err(first_fault.unwrap_or_else(|| {
        anyhow!(
            "{} has neither class folders nor a label list; put LOC_val_solution.csv, val.txt or the unpacked \
             ILSVRC2012 devkit beside it",
            folder.display()
        )
    }))
}

/// The files in `folder`, beside it, in its neighbours (and their `data`, as in the devkit) and at the
/// top of Kaggle's tree. That leaves out Kaggle's ImageSets/CLS-LOC/val.txt, whose numbers are no classes.
fn files_near(folder: &Path) -> Vec<PathBuf> {
    let list = |folder: &Path| Listing::of(folder).unwrap_or_default();
    let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.into());
    let kaggle = folder.ancestors().take(4).find(|above| lower_name(above) == "ilsvrc");
    let mut files = list(&folder).files;
    for root in [folder.parent(), kaggle, kaggle.and_then(Path::parent)].into_iter().flatten() {
        let listing = list(root);
        files.extend(listing.files);
        for neighbour in listing.folders.iter().filter(|neighbour| Role::of(neighbour).is_none()) {
            files.extend(list(neighbour).files.into_iter().chain(list(&neighbour.join("data")).files));
        }
    }
    files
}

fn may_list_labels(file: &Path) -> bool {
    let name = lower_name(file);
    has_ending(file, &["txt", "csv", "tsv"])
        && ["val", "label", "truth"].iter().any(|word| name.contains(word))
        && !["train", "test", "blacklist"].iter().any(|word| name.contains(word))
}

/// A line that is not blank: its number and its cells.
struct Row<'a> {
    line: usize,
    cells: Vec<&'a str>,
}

/// Splits at commas, semicolons or tabs, or at spaces in a line with none of those between its cells.
fn rows(text: &str) -> Vec<Row<'_>> {
    fn clean<'a>(cells: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
        let padding = |letter: char| letter.is_whitespace() || matches!(letter, '"' | '\'');
        cells.map(|cell| cell.trim_matches(padding)).filter(|cell| !cell.is_empty()).collect()
    }
    let rows = text.lines().zip(1..).map(|(text, line)| match clean(text.split([',', ';', '\t'])) {
        cells if cells.len() == 1 => Row { line, cells: clean(cells[0].split_whitespace()) },
        cells => Row { line, cells },
    });
    rows.filter(|row| !row.cells.is_empty()).collect()
}

/// An image's name without folders, ending or capitals, since lists differ in all three.
fn key(name: &str) -> String {
    let name = name.rsplit(['/', '\\']).next().unwrap_or(name);
    let stem =
        name.rsplit_once('.').filter(|_| has_image_ending(name.as_ref())).map_or(name, |(stem, _)| stem);
    stem.to_lowercase()
}

fn is_wordnet_id(word: &str) -> bool {
    word.len() == 9 && word.starts_with('n') && word[1..].bytes().all(|byte| byte.is_ascii_digit())
}

/// A whole number, perhaps as a spreadsheet writes it.
fn number(word: &str) -> Option<usize> {
    word.strip_suffix(".0").unwrap_or(word).parse().ok()
}

fn first_word(cell: &str) -> &str {
    cell.split_whitespace().next().unwrap_or(cell)
}

/// The name of each image's class.
fn class_names(
    mut rows: Vec<Row>,
    images: &[String],
    classes: &[String],
    files: &[PathBuf],
) -> Result<Vec<String>> {
    let known: BTreeSet<&str> = classes.iter().map(String::as_str).collect();
    let is_name = |word: &str| known.contains(word) || is_wordnet_id(word);
    let is_label = |word: &str| is_name(word) || number(word).is_some();
    let wanted: BTreeSet<&String> = images.iter().collect();
    let names_image = |row: &Row, column: usize| {
        row.cells.len() > 1 && row.cells.get(column).is_some_and(|cell| wanted.contains(&key(cell)))
    };
    // The names may come second: after the labels, or after the row numbers that pandas writes.
    let name_column = (0..2).find(|&column| rows.iter().any(|row| names_image(row, column)));
    rows.iter_mut().for_each(|row| row.cells.rotate_left(name_column.unwrap_or(0)));
    let keyed = name_column.is_some();

    // Kaggle's second cell is a WordNet id followed by a box.
    let label = |row: &'_ Row<'_>| -> Option<String> {
        let cell = *row.cells.get(usize::from(keyed)).filter(|_| keyed || row.cells.len() == 1)?;
        [cell, first_word(cell)].into_iter().find(|word| is_label(word)).map(str::to_owned)
    };
    let mut labelled: Vec<(&Row, String)> = Vec::new();
    for row in &rows {
        match label(row) {
            Some(label) => labelled.push((row, label)),
            // Titles and headers come first, and a row about no image of ours does no harm.
            None if keyed && !wanted.contains(&key(row.cells[0])) => {}
            None if !keyed && labelled.is_empty() => {}
            None => {
                bail!("line {} has no class name, WordNet id or number: `{}`", row.line, row.cells.join(" "))
            }
        }
    }
    ensure!(
        !labelled.is_empty(),
        "it holds no labels: expected an image's name and label on each line, or labels alone"
    );

    let chosen = if keyed { by_name(&labelled, images)? } else { by_position(&labelled, images)? };
    if labelled.iter().all(|(_, label)| is_name(label)) {
        return Ok(chosen.into_iter().map(|(_, label)| label.clone()).collect());
    }
    let numbering = if keyed {
        sorted_numbering(
            labelled.iter().filter_map(|(_, label)| number(label)).max().unwrap_or(0),
            classes,
            files,
        )?
    } else {
        devkit_numbering(files)?.context(
            "bare numbers are the devkit's, which are not in the classes' sorted order; put the devkit's meta.mat \
             or map_clsloc.txt beside the list",
        )?
    };
    let name = |(row, label): &(&Row, String)| {
        let name = number(label).and_then(|number| numbering.get(&number)).cloned();
        name.with_context(|| format!("line {} has the label {label}, which is no class's number", row.line))
    };
    chosen.into_iter().map(name).collect()
}

type Labelled<'a> = (&'a Row<'a>, String);

/// For a list whose rows start with an image's name, in any order.
fn by_name<'a>(rows: &'a [Labelled<'a>], images: &[String]) -> Result<Vec<&'a Labelled<'a>>> {
    let mut known: HashMap<String, &Labelled> = HashMap::new();
    for labelled @ (row, label) in rows {
        if let Some((earlier, other)) = known.insert(key(row.cells[0]), labelled) {
            ensure!(
                other == label,
                "lines {} and {} give {} different labels",
                earlier.line,
                row.line,
                row.cells[0]
            );
        }
    }
    let missing: Vec<_> = images.iter().filter(|image| !known.contains_key(*image)).collect();
    ensure!(missing.is_empty(), "it has no row for {}; is it cut off, or a name misspelt?", some_of(missing));
    Ok(images.iter().map(|image| known[image]).collect())
}

/// For a list of labels alone. ImageNet's full list also serves a folder with only some of its images.
fn by_position<'a>(rows: &'a [Labelled<'a>], images: &[String]) -> Result<Vec<&'a Labelled<'a>>> {
    let official = |image: &String| {
        rows.get(image.strip_prefix("ilsvrc2012_val_")?.parse::<usize>().ok()?.checked_sub(1)?)
    };
    if rows.len() == IMAGENET_VALIDATION_IMAGES
        && let Some(chosen) = images.iter().map(official).collect()
    {
        return Ok(chosen);
    }
    ensure!(
        rows.len() == images.len(),
        "it has {} labels for {} images; is it cut off?",
        rows.len(),
        images.len()
    );
    ensure!(
        images.iter().all(|image| image.len() == images[0].len()),
        "the images' names differ in length, so their order is in doubt; start each line with an image's name"
    );
    Ok(rows.iter().collect())
}

/// Caffe's numbers are ranks among sorted names: the training classes' if they reach to `largest`, else
/// those of all ImageNet.
fn sorted_numbering(
    largest: usize,
    classes: &[String],
    files: &[PathBuf],
) -> Result<BTreeMap<usize, String>> {
    if largest < classes.len() {
        return Ok(classes.iter().cloned().enumerate().collect());
    }
    let listed = files.iter().filter(|file| lower_name(file).contains("synset")).filter_map(|file| {
        let text = text::read(file).ok()?;
        let ids =
            rows(&text).into_iter().map(|row| first_word(row.cells[0])).filter(|word| is_wordnet_id(word));
        Some(ids.map(str::to_owned).collect::<BTreeSet<_>>())
    });
    let devkit = devkit_numbering(files).ok().flatten().map(|numbering| numbering.into_values().collect());
    match listed.chain(devkit).find(|ids| ids.len() == IMAGENET_CLASSES) {
        Some(ids) => Ok(ids.into_iter().enumerate().collect()),
        None => bail!(
            "its labels reach {largest}, but training has only the classes 0 to {}; for a subset of ImageNet, put \
             LOC_synset_mapping.txt or meta.mat beside the list",
            classes.len() - 1
        ),
    }
}

/// The WordNet id for each of the devkit's numbers, if a file that gives them is there.
fn devkit_numbering(files: &[PathBuf]) -> Result<Option<BTreeMap<usize, String>>> {
    let names = ["meta.mat", "meta_clsloc.mat", "map_clsloc.txt"];
    let Some(file) = files.iter().find(|file| names.contains(&lower_name(file).as_str())) else {
        return Ok(None);
    };
    let numbering = if has_ending(file, &["mat"]) {
        matlab::synsets(
            &start_of(file, matlab::MAX_BYTES).with_context(|| format!("cannot read {}", file.display()))?,
        )
    } else {
        let text = text::read(file)?;
        let entry = |row: &Row| {
            let mut words = row.cells.iter().flat_map(|cell| cell.split_whitespace());
            let id = words.next().filter(|word| is_wordnet_id(word))?;
            Some((number(words.next()?)?, id.to_owned()))
        };
        Some(rows(&text).iter().filter_map(entry).collect())
    };
    let mut numbering = numbering.filter(|numbering| !numbering.is_empty()).with_context(|| {
        format!("{} is cut off or has no table of WordNet ids; unpack the devkit again", file.display())
    })?;
    numbering.retain(|&number, _| number <= IMAGENET_CLASSES);
    Ok(Some(numbering))
}
