//! Applies commands to the tables, in memory, and notes which parts of the state they change.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use prost::Message;
use trunkline_proto::{
    level::stated_level,
    v1::{Difference, Node, Revision, Tables, row::Kind},
};

use super::{
    Action, Member, Raising, Receipt, Refusal, Replacement, UNSEEN_JOINS, View, edit, history,
    members,
    records::Image,
    rows::{self, Key},
    secrets::Secrets,
};
use crate::base::Error;

/// How many requests are remembered by their id. The oldest is forgotten first.
pub(super) const RECEIPTS: usize = 4096;

/// Past this many bytes of receipts, the oldest keep their verdict but lose their differences.
const RECEIPT_BYTES: usize = 4 << 20;

/// A part of the state that is stored by itself.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Head,
    Secrets,
    Row(Key),
    Member(u64),
    Receipt(u64),
    Revision(u64),
}

/// Parts as they are stored: a key, and an image unless the part is gone.
pub(super) type Parts = Vec<(Vec<u8>, Option<Image>)>;

pub(super) struct State {
    pub(super) view: View,
    receipts: BTreeMap<u64, Receipt>,
    receipt_numbers: HashMap<String, u64>,
    receipt_bytes: usize,
    changed: BTreeSet<Part>,
}

/// What a command may change beside the rows, as it was before the command.
struct Before {
    secrets: Arc<Secrets>,
    level: u32,
}

impl State {
    pub(super) fn new(image: Image) -> Self {
        let Image {
            tables,
            last_raft_id,
            members,
            receipts,
            history,
            ancestors,
            secrets,
            incarnation_base,
        } = image;
        let tables = tables.unwrap_or_default();
        let rows = rows::keys(&tables).filter_map(|key| rows::get(&tables, &key));
        let bytes = rows.map(|row| row.encoded_len()).sum();
        Self {
            view: View {
                tables: tables.into(),
                members: members.into(),
                secrets: secrets.unwrap_or_default().into(),
                history: history.into(),
                ancestors,
                incarnation_base,
                last_raft_id,
                bytes,
            },
            receipt_numbers: receipts.iter().map(|(&n, r)| (r.request_id.clone(), n)).collect(),
            receipt_bytes: receipts.values().map(Receipt::encoded_len).sum(),
            receipts,
            changed: BTreeSet::new(),
        }
    }

    /// Applies a command. `revision` says when and where it was proposed.
    pub(super) fn apply_as(&mut self, mut revision: Revision, action: Action) -> Receipt {
        let request_id = action.labels().map(|(request_id, _)| request_id.to_owned());
        if let Some(number) = request_id.as_ref().and_then(|id| self.receipt_numbers.get(id)) {
            return self.receipts[number].clone();
        }
        revision.author = action.labels().map(|(_, author)| author.into()).unwrap_or_default();
        let before = Before { secrets: self.view.secrets.clone(), level: self.view.tables.level };
        let result = self.decide(action);
        let mut receipt = self.conclude(revision, result, &before);
        // A refusal is remembered too: a copy of the request may still be on its way, and must
        // not succeed after its sender has been told otherwise.
        if let Some(request_id) = request_id {
            receipt.request_id = request_id;
            self.remember(receipt.clone());
        }
        receipt
    }

    fn decide(&mut self, action: Action) -> Result<Vec<Difference>, Refusal> {
        match action {
            Action::Edit(request) => edit::plan(&self.view, request),
            Action::Found(founding) => {
                Arc::make_mut(&mut self.view.tables).cluster_id = founding.cluster_id;
                Arc::make_mut(&mut self.view.tables).level = founding.level;
                self.view.incarnation_base = founding.incarnation_base;
                self.enrol(founding.founder.unwrap_or_default(), Some(0))
            }
            Action::Raise(Raising { level, members }) => {
                let all_agree = self.view.members.keys().all(|id| members.contains(id));
                if all_agree && level > self.view.tables.cluster_level() {
                    Arc::make_mut(&mut self.view.tables).level = level;
                }
                Ok(Vec::new())
            }
            Action::Rebase(base) => {
                self.view.incarnation_base = self.view.incarnation_base.max(base);
                self.changed.insert(Part::Head);
                Ok(Vec::new())
            }
            Action::Join(member) => self.enrol(member, Some(0)),
            Action::Replace(Replacement { member, raft_id }) => {
                // A repair must not bring back a node that an operator has removed.
                match self.view.member(&member.name) {
                    Some(_) => self.enrol(member, Some(raft_id)),
                    None => Err(Refusal::new("", Error::Removed.to_string())),
                }
            }
            Action::Register(member) => self.enrol(member, None),
            Action::Promote(raft_id) => Ok(members::promote(&self.view, raft_id)),
            Action::Reseat(reseating) => members::reseat(&self.view, &reseating),
            Action::Restore(restoration) => {
                let differences = edit::plan(&self.view, restoration.request)?;
                self.view.ancestors = self.view.ancestors.max(restoration.ancestors);
                self.changed.insert(Part::Head);
                let is_new = |user: &str| rows::find(&self.view.tables.users, user).is_none();
                let Secrets { tokens, passwords } = restoration.secrets.of(is_new);
                let mut secrets = Secrets::clone(&self.view.secrets);
                secrets.tokens.extend(tokens);
                secrets.passwords.extend(passwords);
                self.view.secrets = secrets.into();
                Ok(differences)
            }
            Action::Secret(request) => {
                if let Some(change) = request.change {
                    let secrets = self.view.secrets.changed(&self.view.tables, change)?;
                    self.view.secrets = secrets.into();
                }
                Ok(Vec::new())
            }
            Action::Recover(founding) => {
                Arc::make_mut(&mut self.view.tables).cluster_id = founding.cluster_id;
                self.view.last_raft_id += UNSEEN_JOINS;
                self.changed.insert(Part::Head);
                Ok(members::leave_alone(&self.view, &founding.founder.unwrap_or_default().name))
            }
        }
    }

    /// A node may be new only if it `joins`, in place of that Raft id if it is not zero.
    fn enrol(&mut self, member: Member, joins: Option<u64>) -> Result<Vec<Difference>, Refusal> {
        let cluster_level = self.view.tables.cluster_level();
        let node = match members::known(&self.view, &member, joins.unwrap_or(0))? {
            Some(node) => node.clone(),
            None if joins.is_some() && stated_level(member.level) < cluster_level => {
                return Err(Refusal::new(
                    "",
                    format!(
                        "it is at level {cluster_level}, and this node supports level {}; run a \
                         newer release, with no --max-level",
                        stated_level(member.level)
                    ),
                ));
            }
            None if joins.is_some() => Node {
                name: member.name.clone(),
                raft_id: self.view.last_raft_id + 1,
                voter: self.view.tables.nodes.is_empty(),
                demoted: rows::find(&self.view.tables.nodes, &member.name)
                    .is_some_and(|replaced| replaced.demoted),
                ..Node::default()
            },
            None => return Err(Refusal::new("", "it is no member; join with an empty --data")),
        };
        let differences = members::register(&self.view, &node, &member)?;
        self.view.last_raft_id = self.view.last_raft_id.max(node.raft_id);
        Arc::make_mut(&mut self.view.members).insert(node.raft_id, Member { level: 0, ..member });
        self.changed.insert(Part::Member(node.raft_id));
        Ok(differences)
    }

    /// Makes a new revision, if there are differences, or anything else is not as `before`.
    fn conclude(
        &mut self,
        entry: Revision,
        result: Result<Vec<Difference>, Refusal>,
        before: &Before,
    ) -> Receipt {
        let (differences, refusal) = match result {
            Ok(differences) => (differences, None),
            Err(refusal) => (Vec::new(), Some(refusal)),
        };
        if !differences.is_empty() {
            rows::patch(Arc::make_mut(&mut self.view.tables), &differences);
            self.view.bytes = edit::bytes_after(self.view.bytes, &differences);
            let rows = differences.iter().filter_map(|d| d.after.as_ref().or(d.before.as_ref()));
            self.changed.extend(rows.filter_map(rows::key).map(Part::Row));
            self.forget_members(&differences);
        }
        if differences.iter().any(|difference| difference.after.is_none()) {
            let remains = |user: &str| rows::find(&self.view.tables.users, user).is_some();
            self.view.secrets = self.view.secrets.of(remains).into();
        }
        let same = Arc::ptr_eq(&before.secrets, &self.view.secrets);
        let mut news = if same { Vec::new() } else { self.view.secrets.news(&before.secrets) };
        self.changed.extend((!news.is_empty()).then_some(Part::Secrets));
        let level = self.view.tables.level;
        let is_founding = self.view.tables.revision == 0;
        if level != before.level && !is_founding {
            news.push(format!("raised the cluster to level {level}"));
        }
        if !differences.is_empty() || !news.is_empty() {
            self.changed.insert(Part::Head);
            let tables = Arc::make_mut(&mut self.view.tables);
            tables.revision += 1;
            let (revision, summary) = (tables.revision, history::summary(&differences, news));
            self.record(Revision { revision, summary, ..entry });
        }
        let revision = self.view.tables.revision;
        Receipt { request_id: String::new(), revision, differences, refusal }
    }

    /// Drops what was registered under Raft ids that the differences have ended.
    fn forget_members(&mut self, differences: &[Difference]) {
        for before in differences.iter().filter_map(|d| d.before.as_ref()?.kind.as_ref()) {
            if let Kind::Node(Node { raft_id, .. }) = before
                && self.view.tables.nodes.iter().all(|node| node.raft_id != *raft_id)
            {
                Arc::make_mut(&mut self.view.members).remove(raft_id);
                self.changed.insert(Part::Member(*raft_id));
            }
        }
    }

    fn record(&mut self, entry: Revision) {
        let history = Arc::make_mut(&mut self.view.history);
        if history.len() >= history::REVISIONS {
            self.changed.extend(history.pop_first().map(|(oldest, _)| Part::Revision(oldest)));
        }
        self.changed.insert(Part::Revision(entry.revision));
        history.insert(entry.revision, entry);
    }

    fn remember(&mut self, receipt: Receipt) {
        if self.receipts.len() >= RECEIPTS
            && let Some((number, oldest)) = self.receipts.pop_first()
        {
            self.receipt_numbers.remove(&oldest.request_id);
            self.receipt_bytes -= oldest.encoded_len();
            self.changed.insert(Part::Receipt(number));
        }
        self.receipt_bytes += receipt.encoded_len();
        for (&number, old) in &mut self.receipts {
            if self.receipt_bytes <= RECEIPT_BYTES {
                break;
            }
            if !old.differences.is_empty() {
                self.receipt_bytes -= old.encoded_len();
                old.differences = Vec::new();
                self.receipt_bytes += old.encoded_len();
                self.changed.insert(Part::Receipt(number));
            }
        }
        let number = self.receipts.last_key_value().map_or(0, |(number, _)| number + 1);
        self.receipt_numbers.insert(receipt.request_id.clone(), number);
        self.receipts.insert(number, receipt);
        self.changed.insert(Part::Receipt(number));
    }

    pub(super) fn image(&self) -> Image {
        Image {
            tables: Some(Tables::clone(&self.view.tables)),
            last_raft_id: self.view.last_raft_id,
            ancestors: self.view.ancestors,
            incarnation_base: self.view.incarnation_base,
            history: BTreeMap::clone(&self.view.history),
            members: BTreeMap::clone(&self.view.members),
            receipts: self.receipts.clone(),
            secrets: Some(Secrets::clone(&self.view.secrets)),
        }
    }

    /// The parts that have changed since the last call.
    pub(super) fn take_changed(&mut self) -> Parts {
        std::mem::take(&mut self.changed).into_iter().map(|part| self.stored(part)).collect()
    }

    pub(super) fn all_parts(&self) -> Parts {
        (rows::keys(&self.view.tables).map(Part::Row).chain([Part::Head, Part::Secrets]))
            .chain(self.view.members.keys().copied().map(Part::Member))
            .chain(self.receipts.keys().copied().map(Part::Receipt))
            .chain(self.view.history.keys().copied().map(Part::Revision))
            .map(|part| self.stored(part))
            .collect()
    }

    /// Keys sort as names do, so that merging the parts in key order keeps each table sorted.
    fn stored(&self, part: Part) -> (Vec<u8>, Option<Image>) {
        let (tables, none) = (&self.view.tables, Image::default());
        let (key, image) = match part {
            Part::Head => {
                let (revision, cluster_id) = (tables.revision, tables.cluster_id.clone());
                let level = tables.level;
                let tables = Some(Tables { revision, cluster_id, level, ..Tables::default() });
                let View { last_raft_id, ancestors, incarnation_base, .. } = self.view;
                let head = Image { tables, last_raft_id, ancestors, incarnation_base, ..none };
                ("head".into(), Some(head))
            }
            Part::Secrets => {
                let secrets = Some(Secrets::clone(&self.view.secrets));
                ("secrets".into(), Some(Image { secrets, ..none }))
            }
            Part::Row(key) => {
                let tables = rows::get(tables, &key).map(rows::alone);
                let image = tables.map(|tables| Image { tables: Some(tables), ..none });
                (format!("row/{}/{}", i32::from(key.0), key.1), image)
            }
            Part::Member(id) => {
                let members = self.view.members.get(&id).map(|m| [(id, m.clone())].into());
                (format!("member/{id}"), members.map(|members| Image { members, ..none }))
            }
            Part::Revision(n) => {
                let history = self.view.history.get(&n).map(|r| [(n, r.clone())].into());
                (format!("revision/{n}"), history.map(|history| Image { history, ..none }))
            }
            Part::Receipt(n) => {
                let receipts = self.receipts.get(&n).map(|r| [(n, r.clone())].into());
                (format!("receipt/{n}"), receipts.map(|receipts| Image { receipts, ..none }))
            }
        };
        (key.into_bytes(), image)
    }
}
