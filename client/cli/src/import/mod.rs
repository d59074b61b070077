//! Turns RHF's table files into rows.
//!
//! RHF kept a copy of each table on every host, from that host's point of view. `line` reads the
//! lines, this module merges what they say of PIDs and LIDs, and `network` what they say of NADs.

mod line;
mod network;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use trunkline_proto::v1::{Lid, Pid, row::Kind};

use self::line::{Attribute, Line};
use crate::{
    Usage,
    tables::{Flaw, decode},
};

pub(crate) struct File {
    name: String,
    /// The host that it is from, if the operator has said.
    host: Option<String>,
    lines: Vec<(usize, Line)>,
}

/// Where something was said.
#[derive(Clone, Copy)]
struct Source<'a>(&'a File, usize);

impl Source<'_> {
    fn flaw(self, message: String) -> Usage {
        Flaw { line: self.1, message }.in_file(&self.0.name)
    }
}

impl std::fmt::Display for Source<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "line {} of {}", self.1, self.0.name)
    }
}

impl File {
    pub(crate) fn parse(name: String, host: Option<String>, bytes: &[u8]) -> Result<Self, Usage> {
        let text = decode(bytes).map_err(|flaw| flaw.in_file(&name))?;
        // DOS ends a file with Ctrl-Z.
        let lines = (1..).zip(text.trim_end().trim_end_matches('\u{1a}').lines().map(str::trim));
        let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('*'));
        let mut lines: Vec<_> = lines.map(|(at, text)| (at, text, line::parse(text))).collect();
        // An LIDCM file starts with a title, which may say anything that is not a mistyped entry.
        let is_entry = |text: &str| {
            let text = text.to_ascii_lowercase();
            ["npid", "nlid", "id="].iter().any(|word| text.contains(word))
        };
        if let [(_, title, Err(_)), (_, next, _), ..] = &lines[..]
            && !is_entry(title)
            && next.starts_with(['N', 'n'])
            && is_entry(next)
        {
            drop(lines.remove(0));
        }
        if lines.is_empty() {
            return Err(Usage(format!("{name} has no entries; name an RHF table file")));
        }
        let lines = lines.into_iter().map(|(line, _, parsed)| match parsed {
            Ok(parsed) => Ok((line, parsed)),
            Err(message) => Err(Flaw { line, message }.in_file(&name)),
        });
        Ok(Self { lines: lines.collect::<Result<_, _>>()?, name, host })
    }

    fn lines(&self) -> impl Iterator<Item = (Source<'_>, &Line)> {
        self.lines.iter().map(move |(at, line)| (Source(self, *at), line))
    }

    fn marked(&self, wanted: Attribute) -> impl Iterator<Item = (Source<'_>, &String)> {
        self.lines().filter_map(move |(source, line)| match line {
            Line::Deadstart { name, attribute } if *attribute == wanted => Some((source, name)),
            _ => None,
        })
    }
}

#[derive(Default)]
struct Names<'a> {
    pids: BTreeSet<String>,
    /// With their nodes, and where each was first named.
    lids: BTreeMap<String, (BTreeSet<String>, Source<'a>)>,
}

impl<'a> Names<'a> {
    /// A host's own PID is also its LID in RHF. Here a PID does for either.
    fn add(&mut self, pid: &str, lid: &str, source: Source<'a>) {
        self.pids.insert(pid.into());
        if lid != pid {
            self.lids.entry(lid.into()).or_insert((BTreeSet::new(), source)).0.insert(pid.into());
        }
    }

    /// Takes in the lines that say outright which LIDs a PID has.
    fn read_lists(&mut self, file: &'a File) -> Result<(), Usage> {
        let mut npid = None;
        for (source, line) in file.lines() {
            match line {
                Line::Lids { pid, lids } => lids.iter().for_each(|lid| self.add(pid, lid, source)),
                Line::Npid(pid) => self.add(npid.insert(pid), pid, source),
                Line::Nlid(lid) => {
                    let orphan =
                        || source.flaw(format!("{lid} has no PID; put an NPID line first"));
                    self.add(npid.ok_or_else(orphan)?, lid, source);
                }
                Line::Path(_) | Line::Deadstart { .. } => {}
            }
        }
        Ok(())
    }

    /// The host that a file is from, as the operator or its own `LID=name,H` lines say.
    fn read_host(&mut self, file: &'a File) -> Result<Option<String>, Usage> {
        let own: Vec<_> = file.marked(Attribute::Host).collect();
        let names: BTreeSet<_> = own.iter().map(|(_, name)| *name).collect();
        let mut candidates: Vec<_> = names.iter().filter(|n| self.pids.contains(**n)).collect();
        if candidates.is_empty() {
            candidates = names.iter().filter(|name| !self.lids.contains_key(**name)).collect();
        }
        let host = match (&file.host, &candidates[..], own.last()) {
            (Some(host), ..) | (None, &[&host], _) => host,
            (None, [_, _, ..], Some((source, _))) => {
                let cause =
                    "several LIDs are marked H, and it is not clear which is the host's PID";
                return Err(
                    source.flaw(format!("{cause}; give the file as PID=FILE, or add --host"))
                );
            }
            _ => return Ok(None),
        };
        own.iter().for_each(|(source, lid)| self.add(host, lid, *source));
        Ok(Some(host.clone()))
    }
}

/// The rows that the files add up to, and notes on what they leave open.
pub(crate) fn rows(files: &[File]) -> Result<(Vec<Kind>, Vec<String>), Usage> {
    let (mut names, mut notes) = (Names::default(), Vec::new());
    files.iter().try_for_each(|file| names.read_lists(file))?;
    let hosts = files.iter().map(|file| names.read_host(file)).collect::<Result<Vec<_>, _>>()?;
    let nads = network::nads(files, hosts, &names, &mut notes)?;
    names.pids.extend(nads.iter().map(|nad| nad.node.clone()));

    let disabled: BTreeMap<_, _> = files
        .iter()
        .flat_map(|file| file.marked(Attribute::Disabled))
        .map(|(s, n)| (n, s))
        .collect();
    for (&name, &source) in &disabled {
        if !names.lids.contains_key(name) {
            notes.push(format!(
                "no file gives the nodes of the disabled LID {name}; add them before enabling it"
            ));
            names.lids.insert(name.clone(), (BTreeSet::new(), source));
        }
    }
    for (_, name) in files.iter().flat_map(|file| file.marked(Attribute::Linked)) {
        if !names.lids.contains_key(name) && names.pids.insert(name.clone()) {
            notes.push(format!(
                "no file gives the nodes of {name}, so it is taken for a node's name"
            ));
        }
    }
    if let Some((name, (_, source))) = names.lids.iter().find(|(lid, _)| names.pids.contains(*lid))
    {
        let (cause, cure) = match disabled.contains_key(name) {
            true => ("is a host, which cannot be disabled", "mark its paths OFF instead"),
            false => ("is a LID here, and another host's PID", "rename one of them"),
        };
        return Err(source.flaw(format!("{name} {cause}; {cure}")));
    }
    let pids = names.pids.into_iter().map(|name| Kind::Pid(Pid { name }));
    let lids = names.lids.into_iter().map(|(name, (nodes, _))| {
        Kind::Lid(Lid {
            disabled: disabled.contains_key(&name),
            name,
            nodes: nodes.into_iter().collect(),
        })
    });
    Ok((pids.chain(lids).chain(nads.into_iter().map(Kind::Nad)).collect(), notes))
}
