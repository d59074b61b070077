//! NAM's example program, ECHO-RMV2: it repeats what up to five terminals type, in capitals.
//!
//! Run it beside `trunkline dev`, then `telnet localhost 7423` and type `echo-rmv2`.

use trunkline_client::{Characteristics, Client, Error, Options, TerminalEvent::*};

/// The application that a user goes on to.
const TIME_SHARING: &str = "iaf";

#[tokio::main]
async fn main() -> Result<(), Error> {
    serve(&Options::from_env()?.connect().await?).await
}

pub(crate) async fn serve(client: &Client) -> Result<(), Error> {
    let mut terminals = client.terminals("echo-rmv2", 5).await?;
    while let Some((number, event)) = terminals.next().await {
        let echo = |text: &str| format!("{}\nNEXT ENTRY?\n", text.to_uppercase());
        let done = match event {
            Connected => (terminals
                .change(number, Characteristics { block_size: Some(100), ..Default::default() }))
            .and_then(|()| terminals.put(number, "THIS IS RMV2 USING QTRM. ENTER SOMETHING.\n")),
            Line(line) if line.eq_ignore_ascii_case("END") => terminals
                .put(number, "GOODBYE FOR NOW..\n")
                .and_then(|()| terminals.end(number, TIME_SHARING)),
            Line(line) if line.eq_ignore_ascii_case("SHUTDOWN") => {
                _ = terminals.put(number, "BYE FOREVER!\n");
                break;
            }
            Line(line) => terminals.put(number, echo(&line)),
            Part(bytes) => terminals.put(number, echo(&String::from_utf8_lossy(&bytes))),
            Break(_) => terminals.put(number, "NO ACTION TAKEN. NEXT ENTRY?\n"),
            ShuttingDown if number == 0 => break,
            ShuttingDown => terminals.end(number, ""),
            _ => Ok(()),
        };
        // One terminal that reads nothing is no reason to stop.
        if let Err(error) = done {
            eprintln!("terminal {number}: {error}");
        }
    }
    for number in terminals.numbers() {
        _ = terminals.put(number, "SHUTDOWN COMING\n").and_then(|()| terminals.end(number, ""));
    }
    client.close().await;
    Ok(())
}
