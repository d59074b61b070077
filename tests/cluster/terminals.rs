//! Terminals, on real sockets. The gateway's own scripts have the rules one by one.

use nix::sys::signal::Signal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpSocket,
};
use trunkline_client::{
    Disposition, StationAction, StationEventKind, StationFileKind, StationRequest, TerminalEvent,
};

use crate::harness::*;

#[expect(dead_code, reason = "its main is not run")]
#[path = "../../client/rust/examples/echo_rmv2.rs"]
mod echo_rmv2;
#[expect(dead_code, reason = "its main is not run")]
#[path = "../../client/rust/examples/enquiry.rs"]
mod enquiry;

struct Terminal {
    socket: tokio::net::TcpStream,
    unread: String,
}

impl Terminal {
    /// Connects from 127.0.0.`host`, and reads the greeting.
    async fn at(port: &Port, host: u8) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        let socket = socket.connect(port.to_string().parse().unwrap()).await.unwrap();
        let mut terminal = Self { socket, unread: String::new() };
        terminal.sees("LISTS THE COMMANDS.\n").await;
        terminal
    }

    /// Gives what came before the text.
    async fn sees(&mut self, text: &str) -> String {
        while !self.unread.contains(text) {
            let mut bytes = [0; 4096];
            let read = tokio::time::timeout(
                std::time::Duration::from_secs(60),
                self.socket.read(&mut bytes),
            )
            .await;
            let length = read.ok().and_then(Result::ok).unwrap_or(0);
            assert!(length > 0, "{text:?} never came, after {:?}", self.unread);
            self.unread += &String::from_utf8_lossy(&bytes[..length]).replace('\r', "");
        }
        let (before, after) =
            self.unread.split_once(text).map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap();
        self.unread = after;
        before
    }

    async fn types(&mut self, line: &str, answer: &str) -> String {
        self.socket.write_all(format!("{line}\r\n").as_bytes()).await.unwrap();
        self.sees(answer).await
    }
}

/// Each node listens for terminals, and the tables have these rows.
async fn network<const N: usize>(tables: &str) -> (Cluster, [Port; N]) {
    let (mut cluster, ports) = (Cluster::plan(N, ""), [(); N].map(|()| Port::reserve()));
    cluster
        .nodes
        .iter_mut()
        .zip(&ports)
        .for_each(|(node, port)| node.flags += &format!(" --telnet {port}"));
    cluster.start().await;
    cluster[1].run("apply -f -").stdin(tables).await.ok();
    (cluster, ports)
}

const OPEN: &str = "user.anonymous.call = ['*']\n";

#[tokio::test]
async fn nams_echo_rmv2() {
    let (cluster, [port, _]) =
        network(&format!("{OPEN}class.iaf.command = ['sh', '-c', 'echo READY; read line']")).await;
    let client = cluster[2].client().await;
    let session = async {
        until(async || !cluster[2].processes("echo-rmv2").await.is_empty()).await;
        let (mut first, mut second) = (Terminal::at(&port, 1).await, Terminal::at(&port, 1).await);
        for terminal in [&mut first, &mut second] {
            terminal.types("echo-rmv2", "THIS IS RMV2 USING QTRM. ENTER SOMETHING.\n").await;
            terminal.types("hé", "HÉ\nNEXT ENTRY?\n").await;
        }
        let echoes = [100, 100, 22].map(|length| "X".repeat(length) + "\nNEXT ENTRY?\n").concat();
        first.types(&"x".repeat(222), &echoes).await;
        for key in [&b"\xff\xf3"[..], b"\x14"] {
            first.socket.write_all(key).await.unwrap();
            first.sees("NO ACTION TAKEN. NEXT ENTRY?\n").await;
        }
        first.types("END", "GOODBYE FOR NOW..\nECHO-RMV2 CONNECT TIME 00.00.").await;
        first.sees("READY").await;
        first.types("bye", "APPLICATION: ").await;
        first.types("echo-rmv2", "ENTER SOMETHING.\n").await;
        first.types("SHUTDOWN", "BYE FOREVER!\nSHUTDOWN COMING\n").await;
        second.sees("SHUTDOWN COMING\nECHO-RMV2 CONNECT TIME").await;
    };
    tokio::join!(echo_rmv2::serve(&client), session).0.unwrap();
}

#[tokio::test]
async fn an_application_numbers_its_terminals_and_takes_only_so_many() {
    let (cluster, [port]) = network(OPEN).await;
    let mut terminals = cluster[1].client().await.terminals("pair", 2).await.unwrap();
    let mut users = Vec::new();
    for number in 1..=3 {
        users.push(Terminal::at(&port, 1).await);
        users[number - 1].types("pair\r\nfirst", "APPLICATION: ").await;
        if number < 3 {
            assert_eq!(
                soon(terminals.next()).await,
                Some((number as u32, TerminalEvent::Connected))
            );
            assert_eq!(
                soon(terminals.next()).await,
                Some((number as u32, TerminalEvent::Line("first".into())))
            );
        }
    }
    until(async || cluster[1].status().await.pending == 1).await;
    users[0].socket.write_all(b"last\n").await.unwrap();
    users[0].socket.shutdown().await.unwrap();
    for event in [TerminalEvent::Line("last".into()), TerminalEvent::Gone, TerminalEvent::Connected]
    {
        assert_eq!(soon(terminals.next()).await, Some((1, event)));
    }
    assert_eq!(terminals.user(1), Some("anonymous"));
    let full = (0..100_000).find_map(|_| terminals.put(2, "x").err());
    assert_eq!(full.unwrap().disposition(), Disposition::DestinationQueueFull);
    drop(terminals);
    users[2].sees("APPLICATION FAILED").await;
}

#[tokio::test]
async fn a_hand_over_keeps_to_the_users_range_and_tells_the_taker_of_the_station() {
    let tables = "
        user.ann = { call = ['*'], range = '50-60' }
        class.vault = { level = 75, command = ['touch', 'vault-has-run'] }
        class.desk = { level = 55 }
        station.hall = { number = 7, address = '127.0.0.7', user = 'ann' }
        station.kiosk = { address = '127.0.0.8', user = 'ann', application = 'menu', mandatory = true }";
    let (cluster, [port, _]) = network(tables).await;
    let (menu, desk) = (cluster[2].attach("menu", 2).await, cluster[2].attach("desk", 1).await);

    let mut hall = Terminal::at(&port, 7).await;
    hall.types("menu\r\nsecret", "").await;
    let offer = next(&menu).await;
    let headers = offer.headers.clone();
    let refusal = soon(offer.accept().await.unwrap().hand_over("vault")).await.unwrap_err();
    mentions(&refusal, &["NOT_PERMITTED", "range of ann"]);
    let take = async {
        let offer = next(&desk).await;
        assert_eq!(offer.headers["trunkline-station"], "hall");
        for name in trunkline_proto::name::STATION_HEADERS {
            assert_eq!(offer.headers[name], headers[name]);
        }
        offer.accept().await.unwrap()
    };
    let (handed, mut taken) =
        tokio::join!(refusal.connection.hand_over("desk").into_future(), take);
    handed.unwrap();
    let mut line = [0; 7];
    soon(taken.read_exact(&mut line)).await.unwrap();
    assert_eq!(&line, b"secret\n");
    assert!(!cluster.files.path("vault-has-run").exists());

    let _kiosk = Terminal::at(&port, 8).await;
    let refusal = soon(next(&menu).await.accept().await.unwrap().hand_over("desk")).await;
    mentions(refusal.unwrap_err(), &["NOT_PERMITTED", "station kiosk"]);
}

#[tokio::test]
async fn gemcos_transactions_and_commands_across_nodes() {
    let tables = "
        user.aaab = { admin = true, range = [1, 99] }
        user.bbbb = { call = ['*'], range = '50-75' }
        class.orders = { audited = true, command = ['sh', '-c', 'echo $TRUNKLINE_USER $TRUNKLINE_SEQUENCE; cat'] }
        class.mail = { one_terminal = true, command = ['cat'] }
        trancode.ENQ = { class = 'stock', level = 50 }
        trancode.ORD = { class = 'orders', column = 3 }
        trancode.UDT = { class = 'stock', level = 10 }
        station.boss = { number = 2, manager = true }
        station.desk = { number = 3, address = '127.0.0.3' }
        station.kiosk = { number = 4, address = '127.0.0.4', exempt = true, user = 'bbbb', plain = true }";
    let (mut cluster, [near, far]) = network(tables).await;
    for user in ["aaab", "bbbb"] {
        cluster[1].run(&format!("user passwd {user}")).stdin("pass word").await.ok();
    }
    let client = cluster[2].client().await;
    let _stock = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        enquiry::serve(&client).await
    }));
    until(async || !cluster[2].processes("stock").await.is_empty()).await;
    let (mut boss, mut desk, mut kiosk) =
        (Terminal::at(&near, 1).await, Terminal::at(&far, 3).await, Terminal::at(&near, 4).await);
    boss.types("@SGN aaab pass word", "?? 68").await;
    boss.types("@DUS bbbb", "?? 67").await;
    boss.types("@STN 2", "STATION boss").await;

    desk.types("ENQ nuts", "?? 64").await;
    desk.types("@SGN nobody x", "?? 60").await;
    desk.types("@SGN\r\nbbbb\r\npass word", "?? 68").await;
    desk.types("ENQ nuts", "nuts: 340 in stock\n").await;
    desk.types("UDT nuts", "?? 66").await;
    desk.types("7 ORD tea", "bbbb 1\n7 ORD tea\n").await;
    kiosk.types("ENQ bolts 3\r\nENQ nuts 9", "?? 43").await;
    desk.sees("bolts: 1200").await;
    desk.types("mail\r\nhello", "hello\n").await;
    kiosk.types("mail", "?? 34").await;
    assert_eq!(Terminal::at(&near, 3).await.unread.matches("desk").count(), 0);

    boss.types("@BRC:HI \u{9b}2J", "HI \\u{9b}2J\n").await;
    desk.sees("HI \\u{9b}2J").await;
    boss.types("@CSQ 4 3\r\n@RSS kiosk", "divert=desk").await;
    cluster[2].run("station send kiosk diverted").await.ok();
    desk.sees("diverted").await;
    boss.types("@CSR 3 N\r\n@RSS line n2", "3 desk node=n2 ready=false").await;
    for text in ["A", "B", "C"] {
        cluster[1].run(&format!("station send 3 {text}")).await.ok();
    }
    boss.types("@PQ 3\r\n@PQ desk PRINT", "$\nB\n").await;
    for (command, answer) in [
        ("@RPS stock", "stock@n2/"),
        ("@RLC n2", "n2 stations=1"),
        ("@RFS", "?? 44"),
        ("@RDM", "limits = "),
        ("@HAP none", "?? 41"),
        ("@RSC 9", "?? 43"),
    ] {
        boss.types(command, answer).await;
    }

    cluster[2].stop().await;
    cluster[2].process().says(r#"desk was not shown 1 bytes from client@n1"#).await;
    cluster[2].start().await;
    let listed = cluster[2].run("station list -o json").await.json();
    assert_eq!(
        (&listed[1]["state"], &listed[1]["connection"]),
        (&"not-ready".into(), &serde_json::Value::Null)
    );
    boss.types("@CSR 3 R\r\n@DUS bbbb", "$\n$\n").await;
    kiosk.sees("?? 62").await;
    let mut desk = Terminal::at(&far, 3).await;
    desk.types("@SGN bbbb pass word", "?? 62").await;
    boss.types("@EUS bbbb", "$\n").await;
    desk.types("@SGN bbbb pass word", "?? 68").await;
    boss.types("@HLT", "n1 IS STOPPING").await;
    cluster[1].exit().await.ok();
}

#[tokio::test]
async fn a_controller_on_another_node_rewrites_traffic_both_ways() {
    let (cluster, [port, _]) =
        network(&format!("{OPEN}class.echo.command = ['cat']\ntrancode.SAY.class = 'echo'")).await;
    let terms = StationRequest {
        kind: StationFileKind::Controller.into(),
        stations: vec!["*".into()],
        participating: true,
        ..Default::default()
    };
    let weak = cluster[2].client_as(&cluster[1].user("weak", "--call *").await).await;
    refused(weak.open_stations("n1", terms.clone()).await, Disposition::NotPermitted);
    let client = cluster[2].client_as(&cluster[1].user("exit", "--stations t*").await).await;
    let mut file = client.open_stations("n1", terms).await.unwrap();
    let mut terminal = Terminal::at(&port, 1).await;
    let exit = async {
        while let Some(event) = file.recv().await.unwrap() {
            let (action, text) = match event.kind() {
                StationEventKind::Input => (StationAction::Inject, format!("SAY {}", event.text)),
                StationEventKind::Output => (StationAction::Send, event.text.to_uppercase()),
                _ => continue,
            };
            let stations = vec![event.stations[0].name.clone()];
            file.send(&StationRequest {
                action: action.into(),
                stations,
                text,
                ..Default::default()
            })
            .await
            .unwrap();
        }
    };
    let user = async {
        terminal.types("quiet", "SAY QUIET\n").await;
        cluster[1].user("exit", "").await;
        terminal.sees("APPLICATION: ").await;
        terminal.types("SAY plain", "SAY plain\n").await;
    };
    soon(async { tokio::join!(exit, user) }).await;
}

#[tokio::test]
async fn endless_and_deaf_terminals_harm_nobody_and_a_device_may_just_hang_up() {
    let (mut cluster, [port]) = network(&format!("{OPEN}class.flood.command = ['yes']\nclass.echo.command = ['cat']\ntrancode.SAY.class = 'echo'")).await;
    let (mut deaf, mut endless) = (Terminal::at(&port, 1).await, Terminal::at(&port, 1).await);
    deaf.types("flood", "y\ny\n").await;
    let babble = async {
        for _ in 0..100_000 {
            endless.socket.write_all(&[b'x'; 1 << 16]).await.unwrap();
        }
    };
    let device = async {
        let mut device = Terminal::at(&port, 1).await;
        device.socket.write_all(b"SAY 1\nSAY 2\n").await.unwrap();
        device.socket.shutdown().await.unwrap();
        device.sees("SAY 1\nSAY 2\n").await;
    };
    tokio::select! { () = device => {}, () = babble => panic!("the device was not served") }
    mentions(
        cluster[1].run("connect trunkline.terminals").stdin("SAY 3\n@RSS\n").await.ok(),
        &["SAY 3", "user=admin", "application=flood"],
    );
    cluster[1].process().signal(Signal::SIGTERM);
    mentions(cluster[1].exit().await.stderr, &["bytes of its application's output"]);
}
