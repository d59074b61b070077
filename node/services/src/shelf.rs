//! Things on disk that appear, change and go whole or not at all.
//!
//! Each has a numbered folder, with its files and a checksummed record. Users' names are only ever
//! inside records, so none can lead anywhere. Of two with one key, the higher number counts.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use prost::Message;
use tokio::sync::{Mutex, watch};
use trunkline_client::{Error, stream::blocking};

use crate::context::cannot;

const RECORD: &str = "record";

/// Begins every record. The last byte is the format's version.
const MAGIC: &[u8] = b"TLR\x01";

pub(crate) trait Item: Message + Default + Clone + 'static {
    fn key(&self) -> String;
}

pub(crate) type Items<T> = BTreeMap<String, (u64, T)>;

pub(crate) struct Shelf<T> {
    dir: PathBuf,
    items: watch::Sender<Items<T>>,
    /// The last number. It is held while a folder changes.
    last: Mutex<u64>,
}

pub(crate) fn seal(message: &impl Message) -> Vec<u8> {
    let body = message.encode_to_vec();
    [MAGIC, &crc32fast::hash(&body).to_le_bytes(), &body].concat()
}

pub(crate) fn unseal<T: Message + Default>(bytes: &[u8]) -> Option<T> {
    let (sum, body) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    T::decode(body).ok().filter(|_| crc32fast::hash(body) == u32::from_le_bytes(*sum))
}

pub(crate) fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Makes a folder in one that exists, so that it lasts.
pub(crate) fn make_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    fs::create_dir_all(path)?;
    path.parent().map_or(Ok(()), sync)
}

pub(crate) fn entries(folder: &Path) -> io::Result<Vec<fs::DirEntry>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        found => found?.collect(),
    }
}

fn write_record(folder: &Path, record: &[u8]) -> io::Result<()> {
    let draft = folder.join("draft");
    let mut file = File::create(&draft)?;
    file.write_all(record)?;
    file.sync_all()?;
    fs::rename(draft, folder.join(RECORD))?;
    sync(folder)
}

fn discard(folder: &Path) -> io::Result<()> {
    let gone = folder.with_extension("gone");
    fs::rename(folder, &gone)?;
    folder.parent().map_or(Ok(()), sync)?;
    fs::remove_dir_all(gone)
}

fn load<T: Item>(dir: &Path) -> io::Result<(Items<T>, u64)> {
    let mut numbers = Vec::new();
    for entry in entries(dir)? {
        match entry.file_name().to_string_lossy() {
            name if name.ends_with(".gone") => fs::remove_dir_all(entry.path())?,
            name => numbers.extend(name.parse::<u64>()),
        }
    }
    numbers.sort_unstable();
    let mut items = Items::new();
    for &number in &numbers {
        let folder = dir.join(number.to_string());
        let Some(item) = fs::read(folder.join(RECORD)).ok().and_then(|bytes| unseal::<T>(&bytes))
        else {
            tracing::error!(
                event = "node",
                "{folder:?} has a damaged record, and is left out; save its files, and delete it"
            );
            continue;
        };
        if let Some((older, _)) = items.insert(item.key(), (number, item)) {
            discard(&dir.join(older.to_string()))?;
        }
    }
    Ok((items, numbers.last().copied().unwrap_or(0)))
}

fn gone() -> Error {
    cannot("it has just been deleted")
}

impl<T: Item> Shelf<T> {
    pub(crate) async fn open(dir: PathBuf) -> Result<Self, Error> {
        let path = dir.clone();
        let (items, last) = blocking(move || load(&path)).await?;
        Ok(Self { dir, items: watch::Sender::new(items), last: Mutex::new(last) })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn look<R>(&self, look: impl FnOnce(&Items<T>) -> R) -> R {
        look(&self.items.borrow())
    }

    pub(crate) fn get(&self, key: &str) -> Option<T> {
        self.look(|items| Some(items.get(key)?.1.clone()))
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Items<T>> {
        self.items.subscribe()
    }

    /// Waits until an item is gone, or fits.
    pub(crate) async fn until(&self, key: &str, fits: impl Fn(&T) -> bool) {
        _ = self
            .changes()
            .wait_for(|items| items.get(key).is_none_or(|(_, item)| fits(item)))
            .await;
    }

    pub(crate) fn folder(&self, key: &str) -> Result<PathBuf, Error> {
        self.look(|items| Some(self.dir.join(items.get(key)?.0.to_string()))).ok_or_else(gone)
    }

    /// Opens one of an item's files, and gives the item that it belongs to, and its length.
    pub(crate) async fn read(&self, key: &str, file: &str) -> Result<(T, Arc<File>, u64), Error> {
        let _still = self.last.lock().await;
        let path = self.folder(key)?.join(file);
        let (length, file) =
            blocking(|| File::open(path).and_then(|file| Ok((file.metadata()?.len(), file))))
                .await?;
        Ok((self.get(key).ok_or_else(gone)?, file.into(), length))
    }

    /// Takes in a folder of synced files, or makes an empty one. It replaces any item of its key.
    pub(crate) async fn put(&self, folder: Option<&Path>, item: T) -> Result<(), Error> {
        let mut last = self.last.lock().await;
        *last += 1;
        let (dir, number, record) = (self.dir.clone(), *last, seal(&item));
        let folder = folder.map_or_else(|| dir.join("new.gone"), PathBuf::from);
        let store = move || {
            make_folder(&dir)?;
            fs::create_dir_all(&folder)?;
            write_record(&folder, &record)?;
            fs::rename(folder, dir.join(number.to_string()))?;
            sync(&dir)
        };
        blocking(store).await?;
        let mut older = None;
        self.items.send_modify(|items| older = items.insert(item.key(), (number, item)));
        drop(last);
        self.discard(older).await
    }

    /// Changes a record, and its key too if that is free.
    pub(crate) async fn update(
        &self,
        key: &str,
        change: impl FnOnce(&mut T) -> Result<(), Error>,
    ) -> Result<T, Error> {
        let _still = self.last.lock().await;
        let (folder, mut item) = (self.folder(key)?, self.get(key).ok_or_else(gone)?);
        change(&mut item)?;
        let record = seal(&item);
        blocking(move || write_record(&folder, &record)).await?;
        self.items.send_modify(|items| {
            let number = items.remove(key).map(|(number, _)| number);
            items.extend(number.map(|number| (item.key(), (number, item.clone()))));
        });
        Ok(item)
    }

    /// Changes what need not outlast a restart, and wakes nobody.
    pub(crate) fn annotate(&self, key: &str, change: impl FnOnce(&mut T)) {
        self.items.send_if_modified(|items| {
            if let Some((_, item)) = items.get_mut(key) {
                change(item);
            }
            false
        });
    }

    pub(crate) async fn remove(
        &self,
        key: &str,
        check: impl FnOnce(&T) -> Result<(), Error>,
    ) -> Result<T, Error> {
        let still = self.last.lock().await;
        let item = self.get(key).ok_or_else(gone)?;
        check(&item)?;
        let mut removed = None;
        self.items.send_modify(|items| removed = items.remove(key));
        drop(still);
        self.discard(removed).await.map(|()| item)
    }

    async fn discard(&self, item: Option<(u64, T)>) -> Result<(), Error> {
        let Some(folder) = item.map(|(number, _)| self.dir.join(number.to_string())) else {
            return Ok(());
        };
        blocking(move || discard(&folder)).await
    }
}

#[cfg(test)]
mod tests {
    use trunkline_proto::v1::Billing;

    use super::*;

    impl Item for Billing {
        fn key(&self) -> String {
            self.charge.clone()
        }
    }

    #[tokio::test]
    async fn what_a_crash_leaves_is_tidied_and_what_is_damaged_is_kept() {
        let dir = tempfile::tempdir().unwrap();
        let item = |key: &str, value: &str| Billing { charge: key.into(), project: value.into() };
        for (folder, record) in [
            ("9", item("a", "old")),
            ("10", item("a", "new")),
            ("11.gone", item("b", "")),
            ("12", item("c", "")),
        ] {
            fs::create_dir(dir.path().join(folder)).unwrap();
            let sealed = seal(&record);
            write_record(
                &dir.path().join(folder),
                &sealed[..sealed.len() - usize::from(folder == "12")],
            )
            .unwrap();
        }
        let shelf = Shelf::<Billing>::open(dir.path().into()).await.unwrap();
        shelf.put(None, item("d", "")).await.unwrap();
        let rename = |item: &mut Billing| {
            item.charge = "e".into();
            Ok(())
        };
        shelf.update("d", rename).await.unwrap();
        let again = Shelf::<Billing>::open(dir.path().into()).await.unwrap();
        assert_eq!(
            again.look(|items| Vec::from_iter(items.values().cloned())),
            [(10, item("a", "new")), (13, item("e", ""))]
        );
        assert_eq!(entries(dir.path()).unwrap().len(), 3);
    }
}
