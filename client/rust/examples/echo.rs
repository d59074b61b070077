//! A server that sends back whatever comes over a connection.
//!
//! `cargo run -p trunkline-client --example echo`, and then `trunkline connect echo`.

use std::{env, io};

use tokio::task::JoinSet;
use trunkline_client::{Error, Options, Request};

async fn echo(request: Request) -> io::Result<()> {
    let connection = request.accept().await?;
    let (mut reader, mut writer) = connection.split();
    tokio::io::copy(&mut reader, &mut writer).await?;
    Ok(connection.close().await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let class = env::var("TRUNKLINE_CLASS").unwrap_or_else(|_| "echo".into());
    let client = Options::from_env()?.connect().await?;
    let process = client.materialize(class).slots(1).await?;
    println!("{}", process.name());

    let mut sessions = JoinSet::new();
    while let Some(request) = process.next().await {
        while sessions.try_join_next().is_some() {}
        sessions.spawn(async {
            if let Err(error) = echo(request).await {
                eprintln!("{error}");
            }
        });
    }
    sessions.join_all().await;
    process.stop().await;
    process.failure().map_or(Ok(()), Err)
}
