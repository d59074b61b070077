//! Calls a class and prints the reply.
//!
//! `cargo run -p trunkline-client --example call -- upper hello`

use std::{env, process::ExitCode, time::Duration};

use trunkline_client::{Error, Options, Reply};

async fn call(address: String, body: String) -> Result<Reply, Error> {
    let client = Options::from_env()?.connect().await?;
    client.call(address, body).timeout(Duration::from_secs(5)).await
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let mut arguments = env::args().skip(1);
    let address = arguments.next().unwrap_or_else(|| "upper".into());
    let body = arguments.next().unwrap_or_else(|| "hello".into());
    match call(address, body).await {
        Ok(reply) => {
            println!("{} says {:?}", reply.process, String::from_utf8_lossy(&reply.body));
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error} (delivered: {})", error.delivered().name());
            ExitCode::FAILURE
        }
    }
}
