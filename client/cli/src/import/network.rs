//! Merges the hosts' network address tables into NADs.
//!
//! A host knows its own NADs by equipment ordinal (EQ), and other hosts know them by device number
//! (ND). Nothing ties the two, so both are taken to count up in the same order. Each host also
//! numbers the trunks in its own way, so its masks cannot name them. The trunks here are made to
//! give exactly the listed paths: one for each pair of hosts, or more where some paths are missing.

use std::collections::{BTreeMap, BTreeSet};

use trunkline_proto::v1::Nad;

use super::{
    File, Names, Source,
    line::{Line, Path},
};
use crate::Usage;

/// A line of a table.
struct Entry<'a> {
    source: Source<'a>,
    /// The PIDs at its ends. The first is the table's host, if that is known.
    from: Option<String>,
    to: String,
    path: &'a Path,
}

/// A host, and the index of one of its NADs.
type End<'a> = (&'a str, usize);

pub(super) fn nads(
    files: &[File],
    hosts: Vec<Option<String>>,
    names: &Names,
    notes: &mut Vec<String>,
) -> Result<Vec<Nad>, Usage> {
    let entries = entries(files, hosts, names)?;
    if let Some(entry) = entries.iter().find(|entry| entry.from.is_none()) {
        notes.push(format!(
            "{} does not say which host it is from, so that host and the trunks are left out; \
             add --host, or the other hosts' tables",
            entry.source.0.name
        ));
    }
    let (mut ordinals, mut numbers) = (BTreeMap::new(), BTreeMap::new());
    for Entry { from, to, path, .. } in &entries {
        ordinals.entry(from.as_deref()).or_insert_with(BTreeSet::new).insert(path.local);
        numbers.entry(Some(to.as_str())).or_insert_with(BTreeSet::new).insert(path.remote);
    }

    let mut nads = BTreeMap::<End, Nad>::new();
    let mut codes = BTreeMap::new();
    let mut paths = BTreeMap::<[End; 2], (bool, Source)>::new();
    for Entry { source, from, to, path } in &entries {
        let far = (&**to, numbers[&Some(&**to)].range(..path.remote).count());
        let near =
            from.as_deref().map(|from| (from, ordinals[&Some(from)].range(..path.local).count()));
        if let Some((host, _)) = near
            && let (own, Some(seen)) = (ordinals[&Some(host)].len(), numbers.get(&Some(host)))
            && own != seen.len()
        {
            return Err(source.flaw(format!(
                "{host} has {own} NADs by this table and {} by the others, so it is not clear \
                 which is which; list each NAD on both sides",
                seen.len()
            )));
        }
        let (code, first) = *codes.entry(far).or_insert((path.access_code, *source));
        if code != path.access_code {
            return Err(source.flaw(format!(
                "NAD {:X} of {to} has the access code {:04X} here, and {code:04X} on {first}; a \
                 NAD has one code, so make them the same",
                path.remote, path.access_code
            )));
        }
        for (node, index) in near.into_iter().chain([far]) {
            let name = Nad::own_name(node, index);
            let new = Nad { name, node: node.into(), disabled: true, ..Nad::default() };
            let nad = nads.entry((node, index)).or_insert(new);
            nad.disabled &= path.off;
            nad.access_code = codes.get(&(node, index)).map_or(0, |(code, _)| *code);
        }
        // A path that either end has switched off carries nothing.
        let mut ends = [near.unwrap_or(("", path.local as usize)), far];
        ends.sort_unstable();
        let state = paths.entry(ends).or_insert((path.off, *source));
        if path.off {
            *state = (true, *source);
        }
    }
    // A NAD whose paths are all off is disabled instead, so that enabling it brings them back.
    let is_disabled = |end: &End| nads.get(end).is_some_and(|nad| nad.disabled);
    let (off, on): (Vec<_>, Vec<_>) =
        paths.into_iter().partition(|(ends, (off, _))| *off && !ends.iter().any(is_disabled));
    if let Some((_, (_, source))) = off.iter().find(|([(host, _), _], _)| host.is_empty()) {
        notes.push(format!("without its host, the OFF on {source} is left out too"));
    }
    let on: BTreeSet<_> =
        on.into_iter().map(|(ends, _)| ends).filter(|[a, _]| !a.0.is_empty()).collect();
    for (end, nad) in &mut nads {
        let trunks: BTreeSet<_> =
            on.iter().filter(|ends| ends.contains(end)).map(|ends| trunk(&on, ends)).collect();
        nad.trunks = trunks.into_iter().collect();
        // With no trunk it would be on all.
        nad.disabled |= nad.trunks.is_empty() && entries.iter().all(|entry| entry.from.is_some());
    }
    Ok(nads.into_values().collect())
}

/// The trunk of a path: that of its two hosts if all their NADs that meet at all meet each other,
/// and otherwise that of its first NAD and the second host.
fn trunk(paths: &BTreeSet<[End; 2]>, [(a, index), (b, _)]: &[End; 2]) -> String {
    let between: Vec<_> = paths.iter().filter(|[x, y]| (x.0, y.0) == (*a, *b)).collect();
    let count = |side: usize| between.iter().map(|ends| ends[side]).collect::<BTreeSet<_>>().len();
    match count(0) * count(1) == between.len() {
        true => format!("{a}-{b}"),
        false => format!("{}-{b}", Nad::own_name(a, *index)),
    }
}

fn entries<'a>(
    files: &'a [File],
    hosts: Vec<Option<String>>,
    names: &Names,
) -> Result<Vec<Entry<'a>>, Usage> {
    let mut tables = Vec::new();
    for (file, host) in files.iter().zip(hosts) {
        let mut table = Vec::new();
        for (source, line) in file.lines() {
            let Line::Path(path) = line else { continue };
            let to = pid(&path.to, names).map_err(|message| source.flaw(message))?;
            if host.as_ref() == Some(&to) {
                let cure = "check which host the file is from, or remove the line";
                return Err(source.flaw(format!("it leads from {to} to itself; {cure}")));
            }
            table.push(Entry { source, from: host.clone(), to, path });
        }
        tables.extend((!table.is_empty()).then_some(table));
    }
    // A table leads to every host but its own.
    let all: BTreeSet<_> = tables.iter().flatten().map(|entry| entry.to.clone()).collect();
    let alone = tables.len() == 1;
    for table in tables.iter_mut().filter(|table| !alone && table[0].from.is_none()) {
        let others = all.iter().filter(|&host| table.iter().all(|entry| entry.to != *host));
        let [host] = others.collect::<Vec<_>>()[..] else {
            let cause = "it is not clear which host this table is from";
            return Err(table[0].source.flaw(format!("{cause}; give the file as HOST=FILE")));
        };
        table.iter_mut().for_each(|entry| entry.from = Some(host.clone()));
    }
    Ok(tables.into_iter().flatten().collect())
}

/// The one host that a LID stands for.
fn pid(lid: &str, names: &Names) -> Result<String, String> {
    let Some((nodes, source)) = names.lids.get(lid) else { return Ok(lid.into()) };
    match nodes.iter().collect::<Vec<_>>()[..] {
        [pid] => Ok(pid.clone()),
        _ => Err(format!("{lid} stands for several hosts (see {source}); name the PID of one")),
    }
}
