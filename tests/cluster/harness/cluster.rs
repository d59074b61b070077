//! Nodes n1, n2... that have formed a cluster.

use std::{
    ops::{Index, IndexMut},
    rc::Rc,
};

use trunkline_client::Client;

use super::{Node, Sandbox, eventually, until};

/// `cluster[1]` is the node n1.
pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Node>,
    /// The working directory of the nodes, of the commands that they start, and of verbs.
    pub(crate) files: Rc<Sandbox>,
}

impl Cluster {
    pub(crate) async fn of(size: usize) -> Self {
        Self::with(size, "").await
    }

    /// Every node gets these flags.
    pub(crate) async fn with(size: usize, flags: &str) -> Self {
        let mut cluster = Self::plan(size, flags);
        cluster.start().await;
        cluster
    }

    /// Nodes that have not been started, so that their flags can be made to differ.
    pub(crate) fn plan(size: usize, flags: &str) -> Self {
        let files = Rc::new(Sandbox::new());
        let mut nodes = vec![Node::new(&files, "n1", &format!("--bootstrap {flags}"))];
        let flags = format!("--join {} {flags}", nodes[0].nad);
        nodes.extend((2..=size).map(|n| Node::new(&files, &format!("n{n}"), &flags)));
        Self { nodes, files }
    }

    pub(crate) async fn start(&mut self) {
        for node in &mut self.nodes {
            node.start().await;
        }
        self.linked().await;
    }

    /// Waits until every node has a trunk to every other.
    pub(crate) async fn linked(&self) {
        for node in &self.nodes {
            until(async || node.status().await.trunks.len() == self.nodes.len() - 1).await;
        }
    }

    /// The leader's number.
    pub(crate) async fn leader(&self) -> usize {
        eventually(async || self[1].view().await.leader.strip_prefix('n')?.parse().ok()).await
    }

    /// Adds or replaces a class whose command is a shell script.
    pub(crate) async fn class(&self, arguments: &str, script: &str) {
        self[1].run(&format!("class add --replace {arguments}")).script(script).await.ok();
    }

    /// A client that starts at the first of these nodes, and may move to the others.
    pub(crate) async fn client_of(&self, nodes: &[usize]) -> Client {
        let options = trunkline_client::Options::new(self.servers(nodes));
        options.key_file(self.files.path("key")).unwrap().connect().await.unwrap()
    }

    /// A value for `--server`.
    pub(crate) fn servers(&self, nodes: &[usize]) -> String {
        nodes.iter().map(|&n| self[n].listen.to_string()).collect::<Vec<_>>().join(",")
    }

    /// Runs a check within one node, and then across two.
    pub(crate) async fn near_and_far(flags: &str, check: impl AsyncFn(&Node, &Node)) {
        let cluster = Self::with(2, flags).await;
        for there in &cluster.nodes {
            println!("from n1 to {}", there.name);
            check(&cluster[1], there).await;
            // The second round must not meet the processes of the first.
            for node in &cluster.nodes {
                until(async || node.status().await.processes == 0).await;
            }
        }
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, number: usize) -> &Node {
        &self.nodes[number - 1]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, number: usize) -> &mut Node {
        &mut self.nodes[number - 1]
    }
}
