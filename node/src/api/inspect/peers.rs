//! Asking the other nodes, over their NADs.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use futures_util::future::{FutureExt, join_all, select_ok};
use tonic::{Response, Status, transport::Channel};
use trunkline_control_plane::{relay_delay, relayed_addresses, relays_of};
use trunkline_proto::v1::{
    self as api, Delivered, Disposition, Failure, inspect_service_client::InspectServiceClient,
};

use super::Inspector;
use crate::base::network::Traffic;

/// How long another node has to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) type Peer = InspectServiceClient<Channel>;

/// The connection that last worked for each node. A console asks several times a second.
#[derive(Default)]
pub(super) struct Peers(Mutex<HashMap<String, Peer>>);

impl Inspector {
    /// Asks one node, by whichever of its NADs answers.
    pub(super) async fn ask<T, F>(
        &self,
        node: &str,
        question: impl Fn(Peer) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>> + Send,
    {
        let peer = self.reach(node).await?;
        let answer = tokio::time::timeout(ANSWER_TIMEOUT, question(peer)).await;
        self.heard(node, answer.map_err(|_| self.no_answer(node))?)
    }

    /// Finds a NAD that answers, so that a question, which may change something, goes only once.
    pub(super) async fn reach(&self, node: &str) -> Result<Peer, Status> {
        let tables = self.0.plane.tables();
        let nads = tables.nads.iter().filter(|nad| nad.node == node && !nad.address.is_empty());
        let known = || self.1.0.lock().unwrap_or_else(PoisonError::into_inner);
        let last = known().get(node).cloned();
        let head_start = if last.is_some() { ANSWER_TIMEOUT / 8 } else { Duration::ZERO };
        let direct = nads.map(|nad| (nad.address.clone(), head_start));
        let is_member = tables.nodes.iter().any(|row| row.name == node);
        let relays = if is_member { relays_of(&tables) } else { Default::default() };
        let relayed = relayed_addresses(&relays, &self.0.name, node).into_iter().enumerate();
        let relayed = relayed.map(|(rank, address)| (address, head_start + relay_delay(rank)));
        let dial = |address: &str| Peer::new(self.0.network.dial(address, Traffic::Requests));
        let fresh = direct.chain(relayed).map(|(address, delay)| (dial(&address), delay));
        let mut attempts = Vec::new();
        for (peer, delay) in last.map(|peer| (peer, Duration::ZERO)).into_iter().chain(fresh) {
            let mut probe = peer.max_decoding_message_size(usize::MAX);
            let attempt = async move {
                if !delay.is_zero() {
                    tokio::time::sleep(delay).await;
                }
                let status =
                    probe.status(api::StatusRequest { local: true }).await.map_err(drop)?;
                // The address of a node that is down may have passed to another.
                if status.get_ref().node == node { Ok(probe) } else { Err(()) }
            };
            attempts.push(attempt.boxed());
        }
        if attempts.is_empty() {
            let message = format!("no node is named {node:?}; see `trunkline status`");
            return Err(Failure::refused(Disposition::BadHost, message).into());
        }
        match tokio::time::timeout(ANSWER_TIMEOUT, select_ok(attempts)).await {
            Ok(Ok((peer, _))) => {
                known().insert(node.into(), peer.clone());
                Ok(peer)
            }
            _ => {
                known().remove(node);
                Err(self.no_path(node))
            }
        }
    }

    /// Passes on another node's answer, or its own refusal.
    pub(super) fn heard<T>(
        &self,
        node: &str,
        answer: Result<Response<T>, Status>,
    ) -> Result<T, Status> {
        match answer {
            Err(status) if std::error::Error::source(&status).is_some() => {
                Err(self.no_answer(node))
            }
            answer => answer.map(Response::into_inner),
        }
    }

    fn no_path(&self, node: &str) -> Status {
        let message = format!("{} cannot reach {node}; see `trunkline status`", self.0.name);
        Failure::refused(Disposition::NoPath, message).into()
    }

    /// The question has left, so the other node may have acted on it.
    fn no_answer(&self, node: &str) -> Status {
        let message = format!("{} has no answer from {node}; see `trunkline status`", self.0.name);
        Failure::new(Disposition::NoPath, Delivered::Unknown, message).into()
    }

    /// Asks every other node, unless `local`. Returns the answers, and who gave none.
    pub(super) async fn ask_others<T, F>(
        &self,
        local: bool,
        question: impl Fn(Peer) -> F,
    ) -> (Vec<T>, Vec<String>)
    where
        F: Future<Output = Result<Response<T>, Status>> + Send,
    {
        let tables = self.0.plane.tables();
        let others: Vec<_> =
            tables.nodes.iter().filter(|row| !local && row.name != self.0.name).collect();
        let results = join_all(others.iter().map(|row| self.ask(&row.name, &question))).await;
        let (mut answers, mut silent) = (Vec::new(), Vec::new());
        for (row, result) in others.into_iter().zip(results) {
            match result {
                Ok(answer) => answers.push(answer),
                Err(_) => silent.push(row.name.clone()),
            }
        }
        (answers, silent)
    }
}
