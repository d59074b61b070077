//! Files of stations, as in Burroughs's MCS interface, and single requests to the gateways.

use prost::Message;
use trunkline_proto::{
    name::TERMINALS,
    v1::{StationAction, StationEvent, StationRequest},
};

use crate::{Client, Connection, Disposition, Error, Gathered, stream::Messages};

/// A program's channel to stations at one node. It comes from [`Client::open_stations`].
///
/// `terminals.proto` describes the requests and events. Dropping it detaches its stations.
#[derive(Debug)]
pub struct StationFile {
    connection: Connection,
    events: Messages,
    opened: StationEvent,
}

impl Client {
    /// Opens a file at a node's gateway. If a controller has the stations, this waits for its word.
    pub async fn open_stations(
        &self,
        node: &str,
        mut terms: StationRequest,
    ) -> Result<StationFile, Error> {
        terms.set_action(StationAction::Open);
        let connection =
            self.connect_to(format!("{TERMINALS}@{node}")).greeting(terms.encode_to_vec()).await?;
        let (mut events, closed) = (Messages::default(), || {
            Error::refused(Disposition::ShuttingDown, "the gateway has closed")
        });
        match events.recv::<StationEvent>(&connection).await?.ok_or_else(closed)? {
            StationEvent { failure: Some(failure), .. } => Err(failure.into()),
            opened => Ok(StationFile { connection, events, opened }),
        }
    }

    /// Makes one request of the gateway at each node of a place, or of the cluster.
    pub async fn ask_gateways(
        &self,
        place: &str,
        request: &StationRequest,
    ) -> Result<Gathered<StationEvent>, Error> {
        let remote = &self.remote();
        remote
            .gather(
                place,
                |node| async move { Ok(vec![remote.call(TERMINALS, &node, request).await?]) },
            )
            .await
    }
}

impl StationFile {
    /// The answer to its opening, which has its number and its first stations.
    pub fn opened(&self) -> &StationEvent {
        &self.opened
    }

    /// Makes a request. Its answer, if it has one, is an event with its tag.
    pub async fn send(&self, request: &StationRequest) -> Result<(), Error> {
        Messages::send(&self.connection, request).await
    }

    /// The next event; none once the gateway has ended the file. It is safe to cancel.
    pub async fn recv(&mut self) -> Result<Option<StationEvent>, Error> {
        self.events.recv(&self.connection).await
    }
}

impl Drop for StationFile {
    fn drop(&mut self) {
        _ = self.connection.end_data();
    }
}
