//! How a link begins: each side's Hello says which life of the trunk it means, and what it has.

use trunkline_proto::{
    level::{Feature, stated_level},
    peer as wire,
};

use super::{LinkEnded, Trunk, Trunks, round_trip::RoundTrip};
use crate::{
    base::{Lane, Link, NodeId},
    catalog::Catalog,
    context::{Context, Event},
};

/// This never changes, since the first release accepts no other. Levels say what a node supports.
const VERSION: u32 = 1;

const BEGAN_ANEW: &str = "has ended: the other node began anew";

/// The first batch of a connection, once it has been found sound.
pub(crate) struct Greeting<'a> {
    pub(crate) hello: &'a wire::Hello,
    lane: Lane,
    received: u64,
}

impl Trunks {
    fn trunk(&mut self, node: NodeId, cx: &Context) -> &mut Trunk {
        if self.trunks.len() <= node {
            self.trunks.resize_with(node + 1, || Trunk::new(cx.now));
        }
        &mut self.trunks[node]
    }

    /// Begins a link on a new connection, and gives the batch to send first.
    pub(crate) fn dial(
        &mut self,
        node: NodeId,
        lane: Lane,
        cx: &mut Context,
    ) -> (Link, wire::Batch) {
        let life = self.trunk(node, cx).life;
        (self.new_link(node, lane, cx), self.hello(node, lane, life, cx.catalog))
    }

    /// Refuses a first batch that is not meant for this node, or not from a node that it may hear.
    pub(crate) fn check_hello<'a>(
        &self,
        batch: &'a wire::Batch,
        catalog: &Catalog,
    ) -> Result<Greeting<'a>, LinkEnded> {
        let hello = batch.hello.as_deref().ok_or_else(|| LinkEnded("no Hello came".into()))?;
        let from = &hello.from;
        let here = &*catalog.here().name;
        let known = catalog.find_node(from).map(|node| catalog.node(node));
        let problem = match Lane::ALL.get(hello.lane as usize) {
            _ if hello.version != VERSION => format!(
                "{from:?} speaks trunk protocol {}, and {here} {VERSION}; upgrade the older",
                hello.version
            ),
            _ if hello.cluster_id != self.cluster_id => {
                format!("{from:?} and {here} belong to different clusters; check the addresses")
            }
            _ if hello.to != here => {
                format!("this address is {here}'s, not {:?}'s; check the NAD table", hello.to)
            }
            _ if known.is_some_and(|node| node.removed) => {
                format!("{from:?} has been removed from the cluster; stop it")
            }
            _ if known.is_some_and(|node| hello.incarnation < node.incarnation) => {
                format!("a later incarnation of {from:?} has been heard; stop the older one")
            }
            None => format!("there is no lane {}", hello.lane),
            Some(&lane) => return Ok(Greeting { hello, lane, received: batch.received }),
        };
        Err(LinkEnded(problem))
    }

    /// Ends the trunk's life if the dialler has begun a later one. The other parts must settle that
    /// before [`Self::accept`], or what they say of the old life would be sent in the new.
    pub(crate) fn end_if_superseded(&mut self, node: NodeId, call: &Greeting, cx: &mut Context) {
        let trunk = self.trunk(node, cx);
        if is_for_this_incarnation(call.hello, cx) && is_later(call.hello, trunk) {
            trunk.end_life(node, BEGAN_ANEW, cx);
        }
    }

    /// Answers a node that has dialled. There is no link if it asks for a life that has ended.
    pub(crate) fn accept(
        &mut self,
        node: NodeId,
        call: &Greeting,
        cx: &mut Context,
    ) -> (Option<Link>, wire::Batch) {
        let Greeting { hello, lane, received } = *call;
        let is_for_us = is_for_this_incarnation(hello, cx);
        if is_for_us && is_later(hello, &self.trunks[node]) {
            self.trunks[node].life = hello.life;
            self.begin_life(node, hello, cx);
        }
        let trunk = &self.trunks[node];
        let is_current = hello.incarnation == trunk.incarnation && hello.life == trunk.life;
        let link =
            (is_for_us && is_current && trunk.is_alive).then(|| self.new_link(node, lane, cx));
        let mut answer = self.hello(node, lane, hello.life, cx.catalog);
        match link {
            Some(link) => self.resume(link, received, cx),
            None => answer.hello.get_or_insert_default().ended = true,
        }
        (link, answer)
    }

    /// Handles the answer to this node's Hello.
    pub(super) fn on_answer(
        &mut self,
        link: Link,
        batch: &wire::Batch,
        cx: &mut Context,
    ) -> Result<(), LinkEnded> {
        let hello = self.check_hello(batch, cx.catalog)?.hello;
        let trunk = &mut self.trunks[link.node];
        if hello.ended || (trunk.is_alive && hello.incarnation != trunk.incarnation) {
            trunk.end_life(link.node, BEGAN_ANEW, cx);
            return Err(LinkEnded("that life of the trunk has ended".into()));
        }
        if !trunk.is_alive {
            self.begin_life(link.node, hello, cx);
        }
        self.resume(link, batch.received, cx);
        Ok(())
    }

    fn hello(&self, node: NodeId, lane: Lane, life: u64, catalog: &Catalog) -> wire::Batch {
        let trunk = &self.trunks[node];
        let hello = wire::Hello {
            version: VERSION,
            level: self.level,
            cluster_id: self.cluster_id.clone(),
            from: catalog.here().name.to_string(),
            incarnation: catalog.here().incarnation,
            to: catalog.node(node).name.to_string(),
            lane: lane as u32,
            life,
            peer_incarnation: if trunk.is_alive { trunk.incarnation } else { 0 },
            ended: false,
            route: None,
        };
        let received = trunk.lanes[lane as usize].received();
        wire::Batch { hello: Some(hello.into()), received, ..wire::Batch::default() }
    }

    fn new_link(&mut self, node: NodeId, lane: Lane, cx: &mut Context) -> Link {
        self.last_link += 1;
        let link = Link { node, lane, serial: self.last_link };
        self.trunks[node].drop_link(node, lane, cx);
        self.trunks[node].lanes[lane as usize].set_link(link);
        link
    }

    fn begin_life(&mut self, node: NodeId, hello: &wire::Hello, cx: &mut Context) {
        let level = stated_level(hello.level).min(self.level);
        let trunk = &mut self.trunks[node];
        trunk.is_alive = true;
        trunk.incarnation = hello.incarnation;
        trunk.linked_at = cx.now;
        trunk.round_trip = RoundTrip::new(cx.now);
        trunk.translator = (level < Feature::GRANTS.level).then(Box::default);
        cx.out.event(Event::TrunkBegan { node, incarnation: hello.incarnation });
    }

    fn resume(&mut self, link: Link, received: u64, cx: &mut Context) {
        let trunk = &mut self.trunks[link.node];
        trunk.heard_at = cx.now;
        trunk.lanes[link.lane as usize].resume(received, cx);
        if trunk.is_linked() {
            cx.out.event(Event::TrunkLinked { node: link.node, linked: true });
        }
    }
}

fn is_for_this_incarnation(hello: &wire::Hello, cx: &Context) -> bool {
    [0, cx.catalog.here().incarnation].contains(&hello.peer_incarnation)
}

/// Whether a Hello asks for a life after the last that began here.
fn is_later(hello: &wire::Hello, trunk: &Trunk) -> bool {
    (hello.incarnation, hello.life) > (trunk.incarnation, trunk.life)
}
