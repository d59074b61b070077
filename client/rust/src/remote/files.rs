//! Remote files.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    path::Path,
    sync::OnceLock,
};

use trunkline_proto::{
    name::{self, FILES},
    v1::{
        AccountingRecord, AccountingRequest, AccountingResponse, FileAction, FileChange,
        FileRequest, FileResponse, RemoteFile,
    },
};

use super::{Gathered, Remote, open, out_of_reach, stream};
use crate::{Disposition, Error, Permit};

impl Remote {
    /// Uses another user's catalogue.
    pub fn owner(self, user: impl Into<String>) -> Self {
        Self { owner: user.into(), ..self }
    }

    /// Gives the password of another user's file.
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: password.into(), ..self }
    }

    /// Stores a local file under a name that must be new.
    pub async fn put(
        &self,
        local: impl AsRef<Path>,
        place: &str,
        name: &str,
    ) -> Result<RemoteFile, Error> {
        self.store(FileAction::Save, local.as_ref(), place, name).await
    }

    /// Stores a local file, whether or not the name exists.
    pub async fn replace(
        &self,
        local: impl AsRef<Path>,
        place: &str,
        name: &str,
    ) -> Result<RemoteFile, Error> {
        self.store(FileAction::Replace, local.as_ref(), place, name).await
    }

    /// Adds a local file to the end of a remote one, wholly or not at all, and only once.
    pub async fn append(
        &self,
        local: impl AsRef<Path>,
        place: &str,
        name: &str,
    ) -> Result<RemoteFile, Error> {
        self.store(FileAction::Append, local.as_ref(), place, name).await
    }

    /// Fetches a file, replacing `local` only once it is whole.
    pub async fn get(
        &self,
        place: &str,
        name: &str,
        local: impl AsRef<Path>,
    ) -> Result<RemoteFile, Error> {
        let (request, local) = (&self.request(FileAction::Get, place, name)?, local.as_ref());
        let attempt = || async move {
            let node = self.locate(place, request).await?;
            let (connection, FileResponse { file, .. }) =
                self.converse(FILES, &node, request).await?;
            let peer = connection.peer();
            self.download(connection, local).await?;
            Ok((peer, file.unwrap_or_default()))
        };
        let (peer, file) = self.persist(true, attempt).await?;
        self.report(request, peer, &file.node, file.size).await;
        Ok(file)
    }

    /// Lists the files whose names begin with `prefix`, at each node of a place, or of the cluster.
    pub async fn list(&self, place: &str, prefix: &str) -> Result<Gathered<RemoteFile>, Error> {
        let read = |node: String| async move {
            let (mut request, mut all) = (self.listing(prefix), Vec::<RemoteFile>::new());
            loop {
                let FileResponse { files, more, .. } = self.call(FILES, &node, &request).await?;
                all.extend(files);
                let Some(last) = all.last().filter(|_| more) else { return Ok(all) };
                request.after.clone_from(&last.name);
            }
        };
        let attempt = || async move {
            match self.gather(place, read).await? {
                Gathered { unreachable, .. } if unreachable == [place] => Err(out_of_reach(place)),
                found => Ok(found),
            }
        };
        self.persist(true, attempt).await
    }

    /// Renames a file, unless the new name exists.
    pub async fn rename(&self, place: &str, name: &str, to: &str) -> Result<RemoteFile, Error> {
        self.change(place, name, FileChange { name: Some(to.into()), ..FileChange::default() })
            .await
    }

    /// Says what one user may do with a file.
    pub async fn permit(
        &self,
        place: &str,
        name: &str,
        user: &str,
        permit: Permit,
    ) -> Result<RemoteFile, Error> {
        let permits = [(user.into(), permit.into())].into();
        self.change(place, name, FileChange { permits, ..FileChange::default() }).await
    }

    /// Changes a file's name, permits, password or publicity, all at once.
    pub async fn change(
        &self,
        place: &str,
        name: &str,
        change: FileChange,
    ) -> Result<RemoteFile, Error> {
        self.edit(
            place,
            FileRequest { change: Some(change), ..self.request(FileAction::Change, place, name)? },
        )
        .await
    }

    /// Deletes a file, and gives what it was.
    pub async fn remove(&self, place: &str, name: &str) -> Result<RemoteFile, Error> {
        self.edit(place, self.request(FileAction::Purge, place, name)?).await
    }

    fn listing(&self, prefix: &str) -> FileRequest {
        FileRequest {
            action: FileAction::List.into(),
            name: prefix.into(),
            owner: self.owner.clone(),
            ..FileRequest::default()
        }
    }

    fn request(&self, action: FileAction, place: &str, name: &str) -> Result<FileRequest, Error> {
        name::file(name)
            .map_err(|bad| Error::refused(Disposition::Unspecified, bad.to_string()))?;
        Ok(FileRequest {
            action: action.into(),
            password: self.password.clone(),
            transfer: uuid::Uuid::new_v4().simple().to_string(),
            billing: Some(self.billing.clone()),
            lid: place.to_ascii_lowercase(),
            ..self.listing(name)
        })
    }

    /// The node of a place that has the file. If none has, the name decides, so that a transfer
    /// that is begun again finds its first part.
    async fn locate(&self, place: &str, request: &FileRequest) -> Result<String, Error> {
        if let [only] = &self.client.nodes(place).await?[..] {
            return Ok(only.clone());
        }
        let ask = |node: String| async move {
            let FileResponse { files, .. } =
                self.call(FILES, &node, &self.listing(&request.name)).await?;
            let changed = files
                .first()
                .filter(|file| file.name == request.name)
                .map(|file| file.changed_unix_ms);
            let lot =
                BuildHasherDefault::<DefaultHasher>::default().hash_one((&node, &request.name));
            Ok(vec![(changed, lot, node)])
        };
        let Gathered { items, unreachable } = self.gather(place, ask).await?;
        let may_be_new = matches!(request.action(), FileAction::Save | FileAction::Replace);
        match items.into_iter().max() {
            Some((found, _, node)) if found.is_some() || may_be_new || unreachable.is_empty() => {
                Ok(node)
            }
            _ => Err(out_of_reach(&unreachable.join(", "))),
        }
    }

    async fn edit(&self, place: &str, request: FileRequest) -> Result<RemoteFile, Error> {
        let attempt = || async {
            self.call::<FileResponse>(FILES, &self.locate(place, &request).await?, &request).await
        };
        Ok(self.persist(false, attempt).await?.file.unwrap_or_default())
    }

    async fn store(
        &self,
        action: FileAction,
        local: &Path,
        place: &str,
        name: &str,
    ) -> Result<RemoteFile, Error> {
        let (file, size) = open(local).await?;
        let request = FileRequest { size, ..self.request(action, place, name)? };
        // Once a node has agreed, only it can know whether an attempt has succeeded.
        let chosen = OnceLock::<String>::new();
        let attempt = || async {
            let node = match chosen.get() {
                Some(node) => node.clone(),
                None => self.locate(place, &request).await?,
            };
            let (connection, mut response): (_, FileResponse) =
                self.converse(FILES, &node, &request).await?;
            chosen.get_or_init(|| node);
            if response.file.is_none() {
                stream::send(&connection, &file, (size, None), &self.meter()).await?;
                response = stream::read(&connection).await?;
            }
            Ok((connection.peer(), response.file.unwrap_or_default()))
        };
        let (peer, stored) = self.persist(true, attempt).await?;
        self.report(&request, peer, &stored.node, size).await;
        Ok(stored)
    }

    /// Has this end's node record a transfer. If that fails, the accounts show it as unmatched.
    async fn report(&self, request: &FileRequest, peer_job: String, pid: &str, bytes: u64) {
        let record = AccountingRecord {
            transfer: request.transfer.clone(),
            sent: request.action() != FileAction::Get,
            billing: request.billing.clone(),
            peer_job,
            pid: pid.into(),
            lid: request.lid.clone(),
            bytes,
            ..AccountingRecord::default()
        };
        let report = AccountingRequest { report: Some(record), ..AccountingRequest::default() };
        if let Err(error) =
            self.call::<AccountingResponse>(name::ACCOUNTING, &self.client.node(), &report).await
        {
            tracing::warn!("a transfer is recorded at one end only: {error}");
        }
    }
}
