//! Alarms.

use trunkline_client::Disposition::*;

use crate::harness::*;

#[tokio::test]
async fn an_armed_process_keeps_one_alarm_unread() {
    Cluster::near_and_far("", async |here, there| {
        let (sender, receiver) = (here.client().await, there.attach("desk", 0).await);
        let name = receiver.name();
        refused(sender.alarm(&name, 1).await, AlarmNotAccepted);
        here.run(&format!("alarm {name} 1")).await.fails(3, &["ALARM_NOT_ACCEPTED"]);

        receiver.arm_alarms(true);
        for code in [i16::MIN, i16::MAX] {
            heard(&receiver).await;
            assert_eq!(sender.alarm(&name, code).await.unwrap().process(), name);
            assert!(refused(sender.alarm(&name, 2).await, AlarmQueued).is_retryable());
            here.run(&format!("alarm {name} 2")).await.fails(3, &["ALARM_QUEUED"]);
            let alarm = soon(receiver.receive_alarm()).await.unwrap();
            assert_eq!((alarm.from, alarm.code), (sender.name(), code));
        }
        refused(receiver.receive_alarm().timeout(BRIEFLY).await, TimeoutExceeded);

        receiver.arm_alarms(false);
        heard(&receiver).await;
        refused(sender.alarm(&name, 3).await, AlarmNotAccepted);
        soon(receiver.stop()).await;
        refused(sender.alarm(&name, 4).await, BadInstance);
    })
    .await;
}

#[tokio::test]
async fn serve_reports_the_alarms_that_the_command_sends() {
    Cluster::near_and_far("", async |here, there| {
        let (worker, name) = there.serve("echo", "cat").await;
        assert_eq!(here.run(&format!("alarm {name} -7")).await.ok(), name + "\n");
        worker.says("alarm -7 from client@n1/").await;
    })
    .await;
}
