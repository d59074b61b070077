//! Alarms: a code that overtakes every queue and ignores flow control.

use trunkline_proto::{
    name::SpecificName,
    peer::{self as wire, frame::Kind},
    v1::{self as api, Disposition, Failure, node_frame},
};

use crate::{
    Lane, Right, SessionId, Switch, Violation,
    origin::{Purpose, Stage, Target, bad_address},
    peer::NodeIx,
    process::Instance,
};

/// Each ends within a round trip, so only a flood has this many pending. The next is refused.
const PENDING_ALARMS: usize = 1024;

#[derive(Default)]
pub(crate) struct Alarms {
    pub(crate) armed: bool,
    pub(crate) unread: bool,
    /// Those that this process has sent.
    pub(crate) pending: usize,
}

impl Switch {
    pub(crate) fn send_alarm(
        &mut self,
        session: SessionId,
        alarm: &api::SendAlarm,
    ) -> Result<(), Violation> {
        if i16::try_from(alarm.code).is_err() {
            return Err(Violation(format!("the alarm code {} does not fit 16 bits", alarm.code)));
        }
        let Some(sender) = self.requester(session, alarm.id, alarm.process)? else { return Ok(()) };
        let (node, name) = match self.admit_alarm(session, sender, &alarm.to) {
            Ok(found) => found,
            Err(failure) => {
                self.emit_failed(session, alarm.id, failure);
                return Ok(());
            }
        };
        let (class, instance) = (name.class.clone(), name.instance);
        let target = Target::Process { node, name: name.into() };
        let mut op =
            self.new_op(session, sender, alarm.id, Purpose::Alarm, target, alarm.timeout_ms);
        op.stage = Stage::Sent(node);
        let from = self.process(sender).name.to_string();
        let (user, code) = (self.account(session).user.name.clone(), alarm.code);
        let ring = wire::Ring { op: self.begin(op), class, instance, from, user, code };
        self.tell(node, Lane::Urgent, Kind::Ring(ring));
        Ok(())
    }

    fn admit_alarm(
        &mut self,
        session: SessionId,
        sender: Instance,
        to: &str,
    ) -> Result<(NodeIx, SpecificName), Failure> {
        let name: SpecificName = to.parse().map_err(bad_address)?;
        self.require(session, Right::Call(&name.class))?;
        self.check_memory_of(session, 0)?;
        if self.processes[&sender].alarms.pending >= PENDING_ALARMS {
            let message = "this process has too many alarms pending; wait for some to end";
            return Err(Failure::refused(Disposition::AlarmQueued, message));
        }
        Ok((self.locate_reachable(&name)?, name))
    }

    pub(crate) fn on_ring(&mut self, node: NodeIx, ring: wire::Ring) {
        let accepted = self.find_process(&ring.class, ring.instance).and_then(|process| {
            let name = &process.name;
            if !process.alarms.armed {
                let message = format!("{name} has not armed alarms; send it a message instead");
                Err(Failure::refused(Disposition::AlarmNotAccepted, message))
            } else if process.alarms.unread {
                let message = format!("{name} has not read its last alarm; try again later");
                Err(Failure::refused(Disposition::AlarmQueued, message))
            } else {
                Ok((process.session, process.number, name.clone()))
            }
        });
        match accepted {
            Ok((session, process, name)) => {
                self.process(ring.instance).alarms.unread = true;
                let alarm =
                    api::Alarm { process, from: ring.from, user: ring.user, code: ring.code };
                self.emit_urgent(session, node_frame::Kind::Alarm(alarm));
                self.tell_took(node, Lane::Urgent, ring.op, &name);
            }
            Err(failure) => self.tell_undone(node, Lane::Urgent, ring.op, failure),
        }
    }

    pub(crate) fn arm_alarms(&mut self, session: SessionId, arm: api::ArmAlarms) {
        if let Some(instance) = self.instance(session, arm.process) {
            self.process(instance).alarms.armed = arm.armed;
        }
    }

    pub(crate) fn alarm_read(&mut self, session: SessionId, read: api::AlarmRead) {
        if let Some(instance) = self.instance(session, read.process) {
            self.process(instance).alarms.unread = false;
        }
    }
}
