//! Ordered messages, an alarm that overtakes them, and a path that is resynced after a failure.
//!
//! `cargo run -p trunkline-client --example ordered`

use trunkline_client::{Error, Options};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let client = Options::from_env()?.connect().await?;
    let printer = client.materialize("printer").await?;
    let name = printer.name();
    printer.arm_alarms(true);

    // Started messages leave at once, in this order, with no round trip between them.
    let pages: Vec<_> = (1..=3)
        .map(|page| client.send(&name, format!("page {page}")).sequenced().start())
        .collect();

    client.alarm(&name, 7).await?;
    let alarm = printer.receive_alarm().await?;
    println!("alarm {} from {}, before any page was read", alarm.code, alarm.from);

    for page in pages {
        let message = printer.receive_specific().await?;
        println!("{:?} was taken by {}", message.body, page.await?.process());
    }

    // A sequenced message that fails shuts the path, so that the printer never sees a gap.
    let too_long = vec![0; client.max_body_bytes() + 1];
    for body in [too_long, b"page 5".to_vec()] {
        if let Err(error) = client.send(&name, body).sequenced().await {
            println!("{error}");
        }
    }

    client.resync(&name)?;
    let page = client.send(&name, "page 4").sequenced().start();
    println!("{:?} came after the resync", printer.receive_specific().await?.body);
    page.await?;
    client.close().await;
    Ok(())
}
