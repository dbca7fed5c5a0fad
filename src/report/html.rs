//! report.html: one file with no scripts, which loads nothing.

use super::chart::escape;
use super::figures::Figure;
use super::runs::{Experiment, Group, Measure, Site, Sites};
use super::style::percent;
use super::table::Table;

/// How many of a group's worst sites are listed for each measure.
const WORST_SITES: usize = 5;

/// The measures that those lists show.
const SITE_COLUMNS: [Measure; 8] = [
    Measure::Zeroed,
    Measure::Snr,
    Measure::Arrived,
    Measure::UpdateSnr,
    Measure::Overflows,
    Measure::Overflowed,
    Measure::AtLimit,
    Measure::Bits,
];

/// What the report says of one experiment.
pub struct Section<'a> {
    pub experiment: &'a Experiment<'a>,
    /// One entry for each group.
    pub sites: Vec<Sites>,
    pub table: Table,
    /// Figures under their headings, named as their files are.
    pub results: Vec<Figure>,
    pub health: Vec<Figure>,
    pub tensors: Vec<Figure>,
    pub sites_file: String,
}

/// A table whose rows each begin with a group, in its colour.
fn table<'a>(header: &[String], rows: impl Iterator<Item = (&'a Group<'a>, Vec<String>)>) -> String {
    let cells = |tag: &str, cells: &[String]| -> String {
        cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect()
    };
    let mut html = format!("<div class=\"scroll\"><table>\n<tr>{}</tr>\n", cells("th", header));
    for (group, rest) in rows {
        let swatch = format!(r#"<span class="swatch" style="background:{}"></span>"#, group.pen.colour);
        html += &format!("<tr><td>{swatch}{}</td>{}</tr>\n", escape(&group.label), cells("td", &rest));
    }
    html + "</table></div>\n"
}

/// Text that keeps its lines and spaces.
fn preformatted(text: &str) -> String {
    format!("<pre>{}</pre>\n", Vec::from_iter(text.lines().map(escape)).join("\n"))
}

/// What opens the report of a diagnosis or a search.
pub fn findings(heading: &str, sentences: &[String], table: &str, shown: &[Figure]) -> String {
    let paragraphs: String =
        sentences.iter().map(|sentence| format!("<p>{}</p>\n", escape(sentence))).collect();
    format!("<h2>{heading}</h2>\n{paragraphs}{}{}", preformatted(table), figures(shown))
}

fn figures(figures: &[Figure]) -> String {
    let figure = |Figure { name, canvas }: &Figure| {
        let name = escape(name);
        format!("<figure>{}<figcaption>{name}.svg, .png, .pdf</figcaption></figure>\n", canvas.svg())
    };
    format!("<div class=\"figures\">\n{}</div>\n", figures.iter().map(figure).collect::<String>())
}

fn site_cells(site: &Site) -> Vec<String> {
    let value = |measure| match (measure, site.mean(measure)) {
        (_, None) => "–".to_owned(),
        (Measure::Overflows, Some(share)) if share > 0.0 => {
            format!("{} ({})", site.overflows, percent(share))
        }
        (_, Some(value)) => measure.text(value),
    };
    [site.name.clone(), site.role.to_owned()].into_iter().chain(SITE_COLUMNS.map(value)).collect()
}

impl Section<'_> {
    fn worst_sites(&self, measure: Measure, heading: &str, open: bool) -> String {
        let mut rows = Vec::new();
        for (group, sites) in self.experiment.groups.iter().zip(&self.sites) {
            let is_harmed = |site: &&Site| site.mean(measure).is_some_and(|mean| measure.is_harmful(mean));
            let worst = sites.worst(measure).into_iter().filter(is_harmed).take(WORST_SITES);
            rows.extend(worst.map(|site| (group, site_cells(site))));
        }
        let names = ["Format", "Site", "Role"].into_iter().chain(SITE_COLUMNS.map(Measure::name));
        let header: Vec<_> = names.map(str::to_owned).collect();
        let body = if rows.is_empty() { "<p>None.</p>".to_owned() } else { table(&header, rows.into_iter()) };
        format!(
            "<details{}><summary>{heading}</summary>\n{body}</details>\n",
            if open { " open" } else { "" }
        )
    }

    /// Each group's latest sample of text, from its first seed that has one.
    fn text_samples(&self) -> String {
        let mut html = String::new();
        for group in &self.experiment.groups {
            let latest = group.runs.iter().find_map(|run| run.latest_sample("txt"));
            let Some((step, Ok(bytes))) = latest.map(|(step, path)| (step, std::fs::read(path))) else {
                continue;
            };
            let text = preformatted(&String::from_utf8_lossy(&bytes));
            html += &format!("<p class=\"note\">{}, after step {step}</p>\n{text}", escape(&group.label));
        }
        if html.is_empty() { html } else { format!("<h3>What each one writes</h3>\n{html}") }
    }

    fn runs(&self) -> String {
        let groups = self.experiment.groups.iter();
        let rows =
            groups.flat_map(|group| group.runs.iter().map(move |run| (group, run))).map(|(group, run)| {
                let mut cells =
                    [&run.name, run.setting("seed"), run.status().name()].map(str::to_owned).to_vec();
                cells.push(run.last_step().to_string());
                let last = self.experiment.metrics().into_iter().map(|metric| metric.last(run));
                cells.extend(last.map(|value| value.map_or("–".to_owned(), |value| format!("{value:.3}"))));
                (group, cells)
            });
        let mut header = ["Format", "Folder", "Seed", "Status", "Step"].map(str::to_owned).to_vec();
        header.extend(self.experiment.metrics().iter().map(|metric| format!("{}, latest", metric.name())));
        format!("<h3>Runs</h3>\n{}", table(&header, rows))
    }

    fn html(&self) -> String {
        let experiment = self.experiment;
        let class = if experiment.runs().iter().any(|run| run.is_synthetic()) { "synthetic" } else { "note" };
        let mut html = format!("<h2>{}</h2>\n", escape(&experiment.title()));
        html += &format!("<p class=\"{class}\">{}</p>\n", escape(&experiment.subtitle()));
        let rows =
            experiment.groups.iter().zip(&self.table.rows).map(|(group, row)| (group, row[1..].to_vec()));
        html += &table(&self.table.header, rows);
        html.extend(
            self.table.paragraphs().iter().map(|note| format!("<p class=\"note\">{}</p>\n", escape(note))),
        );
        html += &figures(&self.results);
        html += &self.text_samples();
        if !self.health.is_empty() {
            html += &format!("<h3>What each format loses</h3>\n{}", figures(&self.health));
            html += &format!(
                "<h3>The worst sites</h3>\n<p class=\"note\">Up to {WORST_SITES} for each format, {}. \
                 Healthy sites are left out. {} lists every site.</p>\n",
                Sites::coverage(&self.sites),
                escape(&self.sites_file)
            );
            html += &self.worst_sites(Measure::Arrived, "Fewest updates arriving", true);
            html += &self.worst_sites(Measure::Snr, "Lowest signal-to-noise ratio", true);
            html += &self.worst_sites(Measure::Zeroed, "Most values lost to zero", false);
            html += &self.worst_sites(Measure::Overflows, "Most overflows", false);
            html += &self.worst_sites(Measure::AtLimit, "Longest at the end of the exponent range", false);
        }
        if !self.tensors.is_empty() {
            html += &format!("<h3>Single tensors</h3>\n{}", figures(&self.tensors));
        }
        html + &self.runs()
    }
}

/// `preface` is HTML that comes before the sections.
pub fn page(preface: &str, sections: &[Section]) -> String {
    let titles: Vec<_> = sections.iter().map(|section| section.experiment.title()).collect();
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n\
         <title>{}: flextrain report</title>\n<style>\n{}</style>\n</head>\n<body>\n\
         <h1>flextrain report</h1>\n{preface}{}</body>\n</html>\n",
        escape(&titles.join(", ")),
        include_str!("report.css"),
        sections.iter().map(Section::html).collect::<String>()
    )
}
