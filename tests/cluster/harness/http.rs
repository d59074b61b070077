//! Just enough HTTP/1.1.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use trunkline_key::ClusterKey;

use super::{Node, soon};

pub(crate) struct Response {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
}

impl Response {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The status, and the disposition of a failure.
    pub(crate) fn verdict(&self) -> (u16, &str) {
        (self.status, self.header("trunkline-disposition").unwrap_or_default())
    }
}

impl Node {
    /// A series of `/metrics`, without its prefix.
    pub(crate) async fn metric(&self, series: &str) -> Option<f64> {
        let page = String::from_utf8(self.http("GET /metrics", &[], b"").await.body).unwrap();
        page.lines()
            .find_map(|line| line.strip_prefix(&format!("trunkline_{series} "))?.parse().ok())
    }

    /// `request` is a method and a path.
    pub(crate) async fn http(&self, request: &str, headers: &[&str], body: &[u8]) -> Response {
        let mut socket = TcpStream::connect(self.http.to_string()).await.unwrap();
        let length = format!("content-length: {}", body.len());
        let mut headers = [&["connection: close", &length], headers].concat();
        if !headers.iter().any(|header| header.starts_with("host:")) {
            headers.push("host: localhost");
        }
        let head = format!("{request} HTTP/1.1\r\n{}\r\n\r\n", headers.join("\r\n"));
        let (message, mut answer) = ([head.as_bytes(), body].concat(), Vec::new());
        let (mut reader, mut writer) = socket.split();
        // A server that refuses a body need not read it, so either may end in a reset.
        _ = soon(async {
            tokio::join!(writer.write_all(&message), reader.read_to_end(&mut answer))
        })
        .await;
        let end = answer.windows(4).position(|four| four == b"\r\n\r\n").expect("no response");
        let body = answer.split_off(end + 4);
        let head = String::from_utf8(answer).unwrap();
        Response { status: head.split(' ').nth(1).unwrap().parse().unwrap(), head, body }
    }

    /// A call over HTTP, as the admin.
    pub(crate) async fn post(&self, address: &str, body: &[u8]) -> Response {
        self.http(&format!("POST /v1/call/{address}"), &[&self.authorization()], body).await
    }

    /// The admin's header.
    pub(crate) fn authorization(&self) -> String {
        let key = ClusterKey::read(self.sandbox.path("key")).unwrap();
        format!("authorization: Bearer {}", key.admin_token())
    }
}
