//! `trunkline.files`: a catalogue of files for each user.

mod access;

use std::{
    fs::File,
    io::{self, Seek, SeekFrom},
    ops::Bound,
    path::{Path, PathBuf},
    sync::Arc,
};

use prost::Message;
use trunkline_client::{
    Bytes, Connection, Error, Request,
    stream::{self, blocking},
};
use trunkline_proto::{
    name, unix_ms,
    v1::{AccountingRecord, FileAction, FileRequest, FileResponse, Permit, RemoteFile},
};
use trunkline_switch::Right;

use self::access::{Entry, key};
use crate::{
    accounting,
    context::{Context, busy, cannot, forbidden, full, node_of},
    incoming::{Claim, free_bytes},
    serve,
    shelf::Shelf,
};

/// The name of a file's contents, in its folder.
const DATA: &str = "0";

const FILES_EACH: usize = 100_000;
const PAGE_BYTES: usize = 256 << 10;
const TRANSFERS_REMEMBERED: usize = 32;

pub(crate) struct Files {
    context: Arc<Context>,
    shelf: Shelf<Entry>,
}

/// A request that has passed the first checks.
struct Order {
    request: FileRequest,
    user: String,
    /// The user is the owner, or an admin.
    is_master: bool,
}

impl Order {
    fn key(&self) -> String {
        key(&self.request.owner, &self.request.name)
    }
}

impl Files {
    pub(crate) async fn open(context: &Arc<Context>, data: &Path) -> Result<Self, Error> {
        Ok(Self { context: context.clone(), shelf: Shelf::open(data.join("files")).await? })
    }

    pub(crate) async fn handle(self: Arc<Self>, request: Request) {
        use FileAction::*;
        let order = match self.admit(&request) {
            Ok(order) => order,
            Err(error) => return serve::refuse(request, error).await,
        };
        let response = match (order.request.action(), request.is_connection()) {
            (Get, true) => {
                return serve::converse(&self.context, request, async |to| {
                    self.send(to, order).await
                })
                .await;
            }
            (Save | Replace | Append, true) => {
                return serve::converse(&self.context, request, async |from| {
                    self.store(from, order).await
                })
                .await;
            }
            (List, false) => Ok(self.list(&order)),
            (Change, false) => self.change(&order).await.map(|entry| self.describe(&order, entry)),
            (Purge, false) => self.purge(&order).await.map(|entry| self.describe(&order, entry)),
            _ => {
                return serve::refuse(request, cannot("there is no such action; see files.proto"))
                    .await;
            }
        };
        serve::reply(request, response);
    }

    fn admit(&self, request: &Request) -> Result<Order, Error> {
        let user = request.user().to_owned();
        self.context.require(&user, Right::Files)?;
        let (mut request, bad): (FileRequest, _) =
            (serve::decode(request)?, |bad: name::BadName| cannot(bad.to_string()));
        request.owner = if request.owner.is_empty() {
            user.clone()
        } else {
            name::place(&request.owner).map_err(bad)?
        };
        let renamed = request.change.as_ref().and_then(|change| change.name.as_ref());
        for name in renamed
            .into_iter()
            .chain((request.action() != FileAction::List).then_some(&request.name))
        {
            name::file(name).map_err(bad)?;
        }
        accounting::check(request.billing.as_ref(), &[&request.transfer, &request.lid])?;
        Ok(Order {
            is_master: request.owner == user || self.context.may(&user, Right::Admin),
            request,
            user,
        })
    }

    /// The file, if it exists. Another user cannot tell one that does not from one that is private.
    async fn find(&self, order: &Order) -> Result<Option<Entry>, Error> {
        let (entry, FileRequest { owner, name, password, .. }) =
            (self.shelf.get(&order.key()), &order.request);
        match entry {
            entry if order.is_master => Ok(entry),
            Some(entry) if entry.allows(&order.user, order.request.action()) => {
                entry.check_password(password).await.map(|()| Some(entry))
            }
            _ => Err(forbidden(format!(
                "{owner} has no file {name:?} at {} that {} may do that with; ask for a permit",
                self.context.node, order.user
            ))),
        }
    }

    async fn existing(&self, order: &Order) -> Result<Entry, Error> {
        let (node, FileRequest { owner, name, .. }) = (&self.context.node, &order.request);
        let missing = || {
            cannot(format!(
                "{owner} has no file {name:?} at {node}; see `trunkline file ls {node}`"
            ))
        };
        self.find(order).await?.ok_or_else(missing)
    }

    fn claim(&self, order: &Order, name: &str) -> Result<Claim, Error> {
        self.context.check_running()?;
        self.context.incoming.claim(&order.request.owner, &format!("the file {name:?}"))
    }

    fn shown(&self, order: &Order, mut file: RemoteFile) -> RemoteFile {
        file.permits.retain(|user, _| order.is_master || *user == order.user);
        RemoteFile { node: self.context.node.clone(), ..file }
    }

    fn describe(&self, order: &Order, entry: Entry) -> FileResponse {
        FileResponse { file: Some(self.shown(order, entry.file)), ..FileResponse::default() }
    }

    fn list(&self, order: &Order) -> FileResponse {
        let (prefix, after) = (order.key(), key(&order.request.owner, &order.request.after));
        let start =
            if after < prefix { Bound::Included(prefix.clone()) } else { Bound::Excluded(after) };
        let (mut page, mut bytes) = (FileResponse::default(), 0);
        self.shelf.look(|all| {
            let named = all
                .range((start, Bound::Unbounded))
                .take_while(|(key, _)| key.starts_with(&prefix));
            for (_, (_, entry)) in named.filter(|(_, (_, entry))| {
                order.is_master || entry.permit(&order.user) != Permit::None
            }) {
                page.more = bytes > PAGE_BYTES;
                if page.more {
                    break;
                }
                bytes += entry.file.encoded_len();
                page.files.push(self.shown(order, entry.file.clone()));
            }
        });
        page
    }

    async fn change(&self, order: &Order) -> Result<Entry, Error> {
        let (_claim, mut entry) =
            (self.claim(order, &order.request.name)?, self.existing(order).await?);
        let change = order.request.change.clone().unwrap_or_default();
        let mut _other = None;
        if let Some(name) = change.name.clone().filter(|name| *name != entry.file.name) {
            _other = Some(self.claim(order, &name)?);
            if self.shelf.get(&key(&entry.file.owner, &name)).is_some() {
                return Err(cannot(format!(
                    "{} already has {name:?}; delete that first",
                    self.context.node
                )));
            }
            entry.file.name = name;
        }
        entry.change(change).await?;
        self.save(order, entry).await
    }

    async fn save(&self, order: &Order, entry: Entry) -> Result<Entry, Error> {
        let replace = |stored: &mut Entry| {
            *stored = entry;
            Ok(())
        };
        self.shelf.update(&order.key(), replace).await
    }

    async fn purge(&self, order: &Order) -> Result<Entry, Error> {
        self.existing(order).await?;
        let _claim = self.claim(order, &order.request.name)?;
        self.shelf.remove(&order.key(), |_| Ok(())).await
    }

    async fn send(&self, to: &Connection, order: Order) -> Result<(), Error> {
        self.context.check_running()?;
        let allowed = self.existing(&order).await?;
        let (entry, file, _) = self.shelf.read(&order.key(), DATA).await?;
        if entry.file != allowed.file {
            return Err(busy("the file has just changed; try again"));
        }
        let (size, blake3) = (entry.file.size, entry.file.blake3.clone());
        stream::write(to, &self.describe(&order, entry)).await?;
        stream::send(to, &file, (size, Some(blake3)), &|_, _| ()).await?;
        self.account(to, &order, size).await;
        Ok(())
    }

    async fn store(&self, from: &Connection, order: Order) -> Result<(), Error> {
        let FileRequest { name, transfer, size, .. } = &order.request;
        // Whoever may not write it must not hold it up either.
        self.find(&order).await?;
        let (claim, old) = (self.claim(&order, name)?, self.shelf.get(&order.key()));
        let entry = match old {
            Some(done) if !transfer.is_empty() && done.transfers.contains(transfer) => done,
            Some(_) if order.request.action() == FileAction::Save => {
                return Err(cannot(format!(
                    "{} already has {name:?}; add --replace, or choose another name",
                    self.context.node
                )));
            }
            old => {
                self.reserve(&claim, &order, old.as_ref()).await?;
                stream::write(from, &FileResponse::default()).await?;
                let blake3 = claim.receive(from, vec![*size]).await?;
                let entry = self.commit(&claim, &order, blake3).await?;
                self.account(from, &order, *size).await;
                entry
            }
        };
        stream::write(from, &self.describe(&order, entry)).await
    }

    async fn reserve(
        &self,
        claim: &Claim,
        order: &Order,
        old: Option<&Entry>,
    ) -> Result<(), Error> {
        let (owner, catalogue) = (&order.request.owner, key(&order.request.owner, ""));
        let (count, used) = self.shelf.look(|all| {
            let own =
                all.range(catalogue.clone()..).take_while(|(key, _)| key.starts_with(&catalogue));
            own.fold((0, 0), |(count, bytes), (_, (_, entry))| (count + 1, bytes + entry.file.size))
        });
        if old.is_none() && count >= FILES_EACH {
            return Err(full(format!(
                "{owner} has {FILES_EACH} files here, which is the limit; delete some"
            )));
        }
        let freed = old
            .filter(|_| order.request.action() == FileAction::Replace)
            .map_or(0, |old| old.file.size);
        claim.reserve(order.request.size, used - freed, self.context.host.user(owner).quota()).await
    }

    async fn commit(&self, claim: &Claim, order: &Order, blake3: Bytes) -> Result<Entry, Error> {
        // Rights may have gone while it was on its way.
        self.context.require(&order.user, Right::Files)?;
        let (old, request) = (self.find(order).await?, &order.request);
        let appended_to = old
            .as_ref()
            .filter(|_| request.action() == FileAction::Append)
            .map(|old| old.file.size);
        let mut entry = old.unwrap_or_default();
        let (owner, name) = (request.owner.clone(), request.name.clone());
        entry.file = RemoteFile {
            owner,
            name,
            size: request.size,
            blake3,
            changed_unix_ms: unix_ms(),
            ..entry.file
        };
        entry.transfers.insert(0, request.transfer.clone());
        entry.transfers.truncate(TRANSFERS_REMEMBERED);
        if let Some(change) = request.change.clone().filter(|_| order.is_master) {
            entry.change(change).await?;
        }
        let Some(length) = appended_to else {
            return self.shelf.put(Some(&claim.folder), entry.clone()).await.map(|()| entry);
        };
        let (path, addition) =
            (self.shelf.folder(&order.key())?.join(DATA), claim.folder.join(DATA));
        let before = self.shelf.get(&order.key()).map(|old| old.file.blake3).unwrap_or_default();
        let appended = blocking(move || append(path, (length, before), addition)).await;
        claim.discard().await?;
        (entry.file.size, entry.file.blake3) = appended?;
        self.save(order, entry).await
    }

    async fn account(&self, connection: &Connection, order: &Order, bytes: u64) {
        let (request, peer_job) = (order.request.clone(), connection.peer());
        let record = AccountingRecord {
            sent: request.action() == FileAction::Get,
            transfer: request.transfer,
            user: order.user.clone(),
            billing: request.billing,
            job: format!("{}@{}", name::FILES, self.context.node),
            pid: node_of(&peer_job).into(),
            peer_job,
            lid: request.lid,
            r#type: "PF".into(),
            bytes,
            ..AccountingRecord::default()
        };
        self.context.account(record).await;
    }
}

/// Adds to a file of a known length and hash, and gives the new ones.
fn append(
    path: PathBuf,
    (length, blake3): (u64, Bytes),
    addition: PathBuf,
) -> io::Result<(u64, Bytes)> {
    let (file, mut addition) =
        (Arc::new(File::options().read(true).write(true).open(&path)?), File::open(addition)?);
    // A new hash must not vouch for old damage.
    if stream::blake3(&file, length)? != blake3 {
        return Err(io::Error::other("the stored file is damaged, and must be replaced"));
    }
    if addition.metadata()?.len() > free_bytes(&path)? {
        return Err(io::ErrorKind::StorageFull.into());
    }
    file.set_len(length)?;
    (&*file).seek(SeekFrom::Start(length))?;
    let added = io::copy(&mut addition, &mut &*file).inspect_err(|_| drop(file.set_len(length)))?;
    file.sync_data()?;
    Ok((length + added, stream::blake3(&file, length + added)?))
}
