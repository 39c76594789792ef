//! Every link in every Markdown file leads to a file and a heading that exist. Links to other sites are not
//! fetched, because tests use no network.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use pulldown_cmark::{BrokenLink, Event, LinkType, Options, Parser, Tag, TagEnd};
use toolgate_tests::repo;

use crate::read;

/// The repository's files, including new ones that git has not been told about.
fn files() -> Vec<String> {
    let arguments = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
    let output = Command::new("git").args(arguments).current_dir(repo("")).output().unwrap();
    assert!(output.status.success(), "this test needs a git checkout: {output:?}");
    let names = String::from_utf8(output.stdout).unwrap();
    names.split('\0').filter(|name| repo(name).is_file()).map(str::to_owned).collect()
}

/// The target of each link and image, with its line. `[text][label]` with no definition gives `[label]`.
fn links(markdown: &str) -> Vec<(usize, String)> {
    let undefined = |link: BrokenLink<'_>| {
        (link.link_type == LinkType::Reference).then(|| (format!("[{}]", link.reference).into(), "".into()))
    };
    let events = Parser::new_with_broken_link_callback(markdown, Options::ENABLE_TABLES, Some(undefined));
    let targets = events.into_offset_iter().filter_map(|(event, range)| match event {
        Event::Start(Tag::Link { link_type: LinkType::Email, .. }) => None,
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
            Some((markdown[..range.start].matches('\n').count() + 1, dest_url.into_string()))
        }
        _ => None,
    });
    targets.collect()
}

/// The anchors that GitHub gives a page's headings. It numbers those that repeat.
fn anchors(markdown: &str) -> BTreeSet<String> {
    let (mut anchors, mut heading) = (BTreeSet::new(), String::new());
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(text) | Event::Code(text) => heading += &text,
            Event::End(TagEnd::Heading(_)) => {
                let mut plain = heading.to_lowercase().replace(' ', "-");
                plain.retain(|letter| letter.is_alphanumeric() || matches!(letter, '-' | '_'));
                let numbered = (1..).map(|number| format!("{plain}-{number}"));
                let mut candidates = std::iter::once(plain.clone()).chain(numbered);
                anchors.insert(candidates.find(|anchor| !anchors.contains(anchor)).unwrap());
            }
            _ => {}
        }
    }
    anchors
}

/// What is wrong with a link on this page, if anything.
fn fault(page: &Path, link: &str) -> Option<&'static str> {
    if url::Url::parse(link).is_ok() {
        return None;
    }
    let (path, anchor) = link.split_once('#').map_or((link, None), |(path, anchor)| (path, Some(anchor)));
    let target = if path.is_empty() { page.to_owned() } else { page.parent().unwrap().join(path) };
    let Ok(target) = target.canonicalize() else { return Some("no such file") };
    if !target.starts_with(repo("").canonicalize().unwrap()) {
        return Some("outside the repository");
    }
    let anchor = anchor?;
    let text = std::fs::read_to_string(&target).unwrap_or_default();
    (!path.is_empty() && !path.ends_with(".md") || !anchors(&text).contains(anchor))
        .then_some("no such heading")
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut faults = Vec::new();
    for page in files().iter().filter(|file| file.ends_with(".md")) {
        for (line, link) in links(&read(page)) {
            faults.extend(fault(&repo(page), &link).map(|fault| format!("{page}:{line}: {link}: {fault}")));
        }
    }
    assert!(faults.is_empty(), "broken links:\n{}", faults.join("\n"));
}

#[test]
fn every_page_named_in_code_or_configuration_exists() {
    let mut faults = Vec::new();
    for file in files().iter().filter(|file| !file.ends_with(".md")) {
        let text = std::fs::read_to_string(repo(file)).unwrap_or_default();
        let words = text.split(|letter: char| !letter.is_alphanumeric() && !"/.-_".contains(letter));
        for page in words.map(|word| word.trim_end_matches('.')) {
            if page.starts_with("docs/") && page.ends_with(".md") && !repo(page).exists() {
                faults.push(format!("{file}: {page}"));
            }
        }
    }
    assert!(faults.is_empty(), "these pages do not exist:\n{}", faults.join("\n"));
}

#[test]
fn the_index_lists_every_page() {
    let listed: Vec<_> = links(&read("docs/README.md")).into_iter().map(|(_, link)| link).collect();
    let files = files();
    let pages =
        files.iter().filter_map(|file| file.strip_prefix("docs/")).filter(|page| page.ends_with(".md"));
    let missing: Vec<_> =
        pages.filter(|page| *page != "README.md" && !listed.iter().any(|link| link == page)).collect();
    assert!(missing.is_empty(), "docs/README.md does not list {missing:?}");
}

#[test]
fn the_checker_finds_each_kind_of_broken_link() {
    let sample =
        "# A `b`: why?\n## Same\n## Same\n```\n# code [no](link)\n```\n| a |\n|---|\n| [x](y) |\n\n[x][z]";
    assert_eq!(anchors(sample), ["a-b-why", "same", "same-1"].map(str::to_owned).into());
    assert_eq!(links(sample), [(9, "y".to_owned()), (11, "[z]".to_owned())]);
    for (link, expected) in [
        ("../README.md#toolgate", None),
        ("../examples", None),
        ("absent.md", Some("no such file")),
        ("#absent", Some("no such heading")),
        ("../README.md#absent", Some("no such heading")),
        ("../..", Some("outside the repository")),
    ] {
        assert_eq!(fault(&repo("docs/README.md"), link), expected, "{link}");
    }
}
