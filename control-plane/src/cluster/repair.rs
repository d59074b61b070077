//! How a node with damaged files gets sound ones: it joins its cluster anew, in its own place.
//!
//! Its old Raft id has made promises that the files no longer keep, so that id never votes again.
//! The files stay as they are until a quorum of the others has accepted the new one.

use std::{collections::BTreeSet, sync::Arc};

use futures_util::future::select_ok;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use trunkline_proto::{
    level::{FIRST_LEVEL, LEVEL},
    peer::JoinRequest,
};

use crate::{
    base::{Config, Error, blocking},
    cluster::admission::{self, REMIND_EVERY, RETRY, Setback},
    disk::{Directory, Repair, Stamp},
    peer::Peers,
    tables::View,
};

/// The addresses of the other members.
pub(crate) fn peers_of(view: &View, raft_id: u64) -> Vec<String> {
    let others = view.members.iter().filter(|(id, _)| **id != raft_id);
    others.flat_map(|(_, member)| member.addresses.clone()).collect()
}

/// Marks the directory for repair, if the error is damage and there is anybody to repair it from.
pub(crate) fn condemn(
    directory: &mut Directory,
    join: &[String],
    error: Error,
) -> Result<(), Error> {
    let stamp = directory.stamp();
    let has_others = stamp.has_cluster() && !(stamp.peers.is_empty() && join.is_empty());
    match error {
        Error::Damaged { path, cause } if has_others => {
            directory.condemn(format!("{path:?} is damaged: {cause}"))
        }
        error => Err(error),
    }
}

/// Gives a directory that is fit to open, however long that takes.
pub(crate) async fn mend(mut directory: Directory, config: &Config) -> Result<Directory, Error> {
    let stamp = directory.stamp().clone();
    let Some(Repair { finding, directory_id }) = stamp.repair.clone() else { return Ok(directory) };
    tracing::error!(event = "member", "{finding}; repairing this node from the others");
    let raft_id = rejoin(&stamp, &directory_id, config).await?;
    blocking(move || {
        let aside = directory.renew(directory_id, raft_id)?;
        tracing::warn!(event = "member", "the old files are in {aside:?}, which may be deleted");
        Ok(directory)
    })
    .await
}

async fn rejoin(stamp: &Stamp, directory_id: &str, config: &Config) -> Result<u64, Error> {
    let peers = Arc::new(Peers::new(
        &config.name,
        config.dialer.clone(),
        watch::channel(View::default()).1,
    ));
    let request = JoinRequest {
        version: FIRST_LEVEL,
        name: stamp.name.clone(),
        directory_id: directory_id.into(),
        addresses: config.nads.clone(),
        platform: crate::base::platform(),
        cluster_id: stamp.cluster_id.clone(),
        replaces: stamp.raft_id,
        // It was a member, so --max-level must not keep it out.
        level: LEVEL,
    };
    let addresses: BTreeSet<_> = stamp.peers.iter().chain(&config.join).collect();
    let mut remind_at = Instant::now() + REMIND_EVERY / 5;
    loop {
        let ask = |address: &&String| {
            let (peers, request, address) = (peers.clone(), request.clone(), address.to_string());
            Box::pin(async move {
                match admission::join(&peers, &address, request).await {
                    Ok((_, raft_id)) => Ok(Ok(raft_id)),
                    Err(Setback::Final(error)) => Ok(Err(error)),
                    Err(Setback::Passing(cause)) => Err(format!("{address}: {cause}")),
                }
            })
        };
        let asks: Vec<_> = addresses.iter().map(ask).collect();
        let answer = match asks.is_empty() {
            true => Err("no other node is known; add --join".into()),
            false => select_ok(asks).await,
        };
        match answer {
            Ok((answer, _)) => return answer,
            Err(why) if Instant::now() >= remind_at => {
                tracing::warn!(
                    "the repair waits for a quorum of the other nodes ({why}); start them, or if \
                     there can be none, see `trunkline recover --help`"
                );
                remind_at = Instant::now() + REMIND_EVERY;
            }
            Err(_) => {}
        }
        sleep(RETRY).await;
    }
}
