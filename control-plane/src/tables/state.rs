//! Applies commands to the tables, in memory, and notes which parts of the state they change.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use prost::Message;
use trunkline_proto::v1::{ApplyRequest, Difference, Node, Tables};

use super::{
    Action, Member, Receipt, Refusal, View, edit, members,
    records::Image,
    rows::{self, Key},
};

/// How many requests are remembered by their id. The oldest is forgotten first.
pub(super) const RECEIPTS: usize = 4096;

/// Past this many bytes of receipts, the oldest keep their verdict but lose their differences.
const RECEIPT_BYTES: usize = 4 << 20;

/// A part of the state that is stored by itself.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Head,
    Row(Key),
    Member(u64),
    Receipt(u64),
}

/// Parts as they are stored: a key, and an image unless the part is gone.
pub(super) type Parts = Vec<(Vec<u8>, Option<Image>)>;

pub(super) struct State {
    pub(super) view: View,
    last_raft_id: u64,
    receipts: BTreeMap<u64, Receipt>,
    receipt_numbers: HashMap<String, u64>,
    receipt_bytes: usize,
    changed: BTreeSet<Part>,
}

impl State {
    pub(super) fn new(image: Image) -> Self {
        let Image { tables, last_raft_id, members, receipts } = image;
        let tables = tables.unwrap_or_default();
        let rows = rows::keys(&tables).filter_map(|key| rows::get(&tables, &key));
        let bytes = rows.map(|row| row.encoded_len()).sum();
        Self {
            view: View { tables: tables.into(), members: members.into(), bytes },
            last_raft_id,
            receipt_numbers: receipts.iter().map(|(&n, r)| (r.request_id.clone(), n)).collect(),
            receipt_bytes: receipts.values().map(Receipt::encoded_len).sum(),
            receipts,
            changed: BTreeSet::new(),
        }
    }

    pub(super) fn apply(&mut self, action: Action) -> Receipt {
        let result = match action {
            Action::Edit(request) => return self.edit(request),
            Action::Found(founding) => {
                Arc::make_mut(&mut self.view.tables).cluster_id = founding.cluster_id;
                self.enrol(founding.founder.unwrap_or_default(), true)
            }
            Action::Join(member) => self.enrol(member, true),
            Action::Register(member) => self.enrol(member, false),
            Action::Promote(raft_id) => Ok(members::promote(&self.view, raft_id)),
        };
        self.conclude(result)
    }

    fn enrol(&mut self, member: Member, may_be_new: bool) -> Result<Vec<Difference>, Refusal> {
        let node = match members::known(&self.view, &member)? {
            Some(node) => node.clone(),
            None if may_be_new => Node {
                name: member.name.clone(),
                raft_id: self.last_raft_id + 1,
                voter: self.view.tables.nodes.is_empty(),
                ..Node::default()
            },
            None => return Err(Refusal::new("", "it is no member; join with an empty --data")),
        };
        let differences = members::register(&self.view, &node, &member)?;
        self.last_raft_id = self.last_raft_id.max(node.raft_id);
        Arc::make_mut(&mut self.view.members).insert(node.raft_id, member);
        self.changed.insert(Part::Member(node.raft_id));
        Ok(differences)
    }

    /// A refusal is remembered too: a copy of the request may still be on its way, and must not
    /// succeed after its sender has been told otherwise.
    fn edit(&mut self, mut request: ApplyRequest) -> Receipt {
        if let Some(number) = self.receipt_numbers.get(&request.request_id) {
            return self.receipts[number].clone();
        }
        let request_id = std::mem::take(&mut request.request_id);
        let receipt = Receipt { request_id, ..self.conclude(edit::plan(&self.view, request)) };
        self.remember(receipt.clone());
        receipt
    }

    /// Makes the differences, if there are any, as a new revision.
    fn conclude(&mut self, result: Result<Vec<Difference>, Refusal>) -> Receipt {
        let (differences, refusal) = match result {
            Ok(differences) => (differences, None),
            Err(refusal) => (Vec::new(), Some(refusal)),
        };
        if !differences.is_empty() {
            let tables = Arc::make_mut(&mut self.view.tables);
            tables.revision += 1;
            rows::patch(tables, &differences);
            self.view.bytes = edit::bytes_after(self.view.bytes, &differences);
            let rows = differences.iter().filter_map(|d| d.after.as_ref().or(d.before.as_ref()));
            self.changed.extend(rows.filter_map(rows::key).map(Part::Row).chain([Part::Head]));
        }
        let revision = self.view.tables.revision;
        Receipt { request_id: String::new(), revision, differences, refusal }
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
            last_raft_id: self.last_raft_id,
            members: BTreeMap::clone(&self.view.members),
            receipts: self.receipts.clone(),
        }
    }

    /// The parts that have changed since the last call.
    pub(super) fn take_changed(&mut self) -> Parts {
        std::mem::take(&mut self.changed).into_iter().map(|part| self.stored(part)).collect()
    }

    pub(super) fn all_parts(&self) -> Parts {
        (rows::keys(&self.view.tables).map(Part::Row).chain([Part::Head]))
            .chain(self.view.members.keys().copied().map(Part::Member))
            .chain(self.receipts.keys().copied().map(Part::Receipt))
            .map(|part| self.stored(part))
            .collect()
    }

    /// Keys sort as names do, so that merging the parts in key order keeps each table sorted.
    fn stored(&self, part: Part) -> (Vec<u8>, Option<Image>) {
        let (tables, none) = (&self.view.tables, Image::default());
        let (key, image) = match part {
            Part::Head => {
                let (revision, cluster_id) = (tables.revision, tables.cluster_id.clone());
                let tables = Some(Tables { revision, cluster_id, ..Tables::default() });
                ("head".into(), Some(Image { tables, last_raft_id: self.last_raft_id, ..none }))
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
            Part::Receipt(n) => {
                let receipts = self.receipts.get(&n).map(|r| [(n, r.clone())].into());
                (format!("receipt/{n}"), receipts.map(|receipts| Image { receipts, ..none }))
            }
        };
        (key.into_bytes(), image)
    }
}
