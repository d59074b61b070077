//! The node's record of each transfer: a file for each day, with a line for each.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use trunkline_client::{Error, Request, stream::blocking};
use trunkline_proto::{
    unix_ms,
    v1::{AccountingRecord, AccountingRequest, AccountingResponse, Billing},
};
use trunkline_switch::Right;

use crate::{
    context::{Context, cannot, full, lock},
    serve,
    shelf::{entries, make_folder, seal, sync, unseal},
};

const DAY_MS: u64 = 86_400_000;

/// Days that have records. They are counted, and not dated, so that no clock can delete them.
const DAYS_KEPT: usize = 400;

const PAGE: usize = 2000;

/// Past this, a day's file takes no more of what clients report.
const DAY_BYTES: u64 = 256 << 20;

pub(crate) struct Ledger {
    dir: PathBuf,
    /// Since the start, by type and direction: transfers and bytes.
    totals: Mutex<BTreeMap<(String, bool), (u64, u64)>>,
}

/// The files, by their days.
fn days(dir: &Path) -> io::Result<BTreeMap<u64, PathBuf>> {
    let day = |entry: fs::DirEntry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path()));
    Ok(entries(dir)?.into_iter().filter_map(day).collect())
}

/// Checks the parts of a record that a user chooses.
pub(crate) fn check(billing: Option<&Billing>, others: &[&str]) -> Result<(), Error> {
    let fits =
        |most: usize| move |text: &str| text.len() <= most && !text.contains(char::is_control);
    let billed = billing
        .is_none_or(|billing| [&*billing.charge, &billing.project].into_iter().all(fits(64)));
    let cure = "a charge or a project may have 64 bytes, and no control characters; shorten it";
    if billed && others.iter().copied().all(fits(256)) { Ok(()) } else { Err(cannot(cure)) }
}

impl Ledger {
    pub(crate) fn new(dir: PathBuf) -> Self {
        Self { dir, totals: Mutex::default() }
    }

    /// Says whether the day's file had room, within `most` bytes.
    async fn append(&self, record: &AccountingRecord, most: u64) -> Result<bool, Error> {
        let (dir, day) = (self.dir.clone(), record.unix_ms / DAY_MS);
        // The line end comes first, in case the last line was cut short.
        let line = format!("\n{}", hex::encode(seal(record)));
        let append = move || {
            make_folder(&dir)?;
            let mut file =
                File::options().append(true).create(true).open(dir.join(day.to_string()))?;
            match file.metadata()?.len() {
                0 => sync(&dir)?,
                length if length > most => return Ok(false),
                _ => {}
            }
            file.write_all(line.as_bytes())?;
            file.sync_data().map(|()| true)
        };
        blocking(append).await
    }

    pub(crate) fn totals(&self) -> Vec<((String, bool), (u64, u64))> {
        lock(&self.totals).clone().into_iter().collect()
    }

    async fn read(
        &self,
        AccountingRequest { since_unix_ms, skip, .. }: AccountingRequest,
        user: Option<String>,
    ) -> Result<Vec<AccountingRecord>, Error> {
        let dir = self.dir.clone();
        let read = move || {
            let (mut page, mut skip) = (Vec::new(), skip);
            for path in days(&dir)?.split_off(&(since_unix_ms / DAY_MS)).values() {
                for line in BufReader::new(File::open(path)?).split(b'\n').skip(1) {
                    let record = hex::decode(line?)
                        .ok()
                        .and_then(|bytes| unseal::<AccountingRecord>(&bytes));
                    match record {
                        None if skip == 0 => {
                            tracing::warn!("{path:?} has a damaged line, which is left out")
                        }
                        None => {}
                        Some(record)
                            if record.unix_ms < since_unix_ms
                                || user.as_ref().is_some_and(|user| *user != record.user) => {}
                        Some(_) if skip > 0 => skip -= 1,
                        Some(_) if page.len() == PAGE => return Ok(page),
                        Some(record) => page.push(record),
                    }
                }
            }
            Ok(page)
        };
        blocking(read).await
    }

    pub(crate) async fn sweep(&self) -> Result<(), Error> {
        let dir = self.dir.clone();
        blocking(move || days(&dir)?.values().rev().skip(DAYS_KEPT).try_for_each(fs::remove_file))
            .await
    }
}

impl Context {
    /// Records this node's end of a transfer. That is done, so a failure here cannot undo it.
    pub(crate) async fn account(&self, record: AccountingRecord) {
        let record = AccountingRecord { unix_ms: unix_ms(), node: self.node.clone(), ..record };
        if let Err(error) = self.ledger.append(&record, u64::MAX).await {
            tracing::error!(
                "cannot keep the accounts: {error}; this is missing from them: {record:?}"
            );
        }
        let mut totals = lock(&self.ledger.totals);
        let (transfers, bytes) = totals.entry((record.r#type, record.sent)).or_default();
        (*transfers, *bytes) = (*transfers + 1, *bytes + record.bytes);
    }
}

pub(crate) async fn handle(context: Arc<Context>, request: Request) {
    let answer = async {
        let (mut wanted, user): (AccountingRequest, _) = (serve::decode(&request)?, request.user());
        let Some(record) = wanted.report.take() else {
            let own = (!context.may(user, Right::Observe)).then(|| user.into());
            return context.ledger.read(wanted, own).await;
        };
        context.require(user, Right::Files)?;
        check(
            record.billing.as_ref(),
            &[&record.transfer, &record.peer_job, &record.pid, &record.lid],
        )?;
        let (node, user, job) = (context.node.clone(), user.into(), request.from().into());
        let record =
            AccountingRecord { unix_ms: unix_ms(), node, user, job, r#type: "PF".into(), ..record };
        let kept = context.ledger.append(&record, DAY_BYTES).await?;
        if kept { Ok(Vec::new()) } else { Err(full("today's accounts are full")) }
    };
    let response = answer.await.map(|records| AccountingResponse { failure: None, records });
    serve::reply(request, response);
}
