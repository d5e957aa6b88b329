//! Putting the pool's status together from what its parts know.

use std::os::unix::ffi::OsStrExt;

use mubfs_backends::Column;

use super::Array;
use crate::pool::members::{Member, count_columns};
use crate::pool::{BackendState, State, Stats, Status};

/// What is known to be damaged on one member.
#[derive(Default)]
struct MemberDamage {
    waiting_stripes: u64,
    stuck_stripes: u64,
    needs_metadata: bool,
    /// Whether no attempt to copy the metadata to it has failed so far.
    awaits_metadata: bool,
}

impl MemberDamage {
    fn describe(&self) -> Option<String> {
        Some(match (self.waiting_stripes, self.stuck_stripes) {
            (0, 0) if self.needs_metadata => "its copy of the metadata is damaged".to_owned(),
            (0, 0) => return None,
            (1, 0) => "1 stripe awaits healing".to_owned(),
            (0, 1) => "1 stripe could not be healed".to_owned(),
            (0, stuck) => format!("{stuck} stripes could not be healed"),
            (waiting, stuck) => format!("{} stripes await healing", waiting + stuck),
        })
    }
}

impl Array {
    /// The state of the pool and its backends. Never waits for a backend.
    pub fn status(&self) -> Status {
        let (mut backends, spaces) = (self.members.statuses(), self.members.spaces());
        let (mut is_healing, mut is_damaged) = (false, false);
        let limiting = self.allocator.limiting_columns();
        for backend in &mut backends {
            let own = spaces
                .iter()
                .find(|(m, _)| m.site.name().as_bytes() == backend.path);
            let damage =
                own.map_or_else(MemberDamage::default, |(member, _)| self.damage_of(member));
            is_healing |= (damage.waiting_stripes > 0 || damage.awaits_metadata)
                && self.members.is_writable();
            is_damaged |= damage.describe().is_some();
            backend.reason = backend.reason.take().or_else(|| damage.describe());
            backend.free_bytes = own.map(|(_, space)| space.free_bytes);
            backend.disk = own.and_then(|(_, own)| {
                let sharers = spaces
                    .iter()
                    .filter(|(_, space)| space.device == own.device);
                sharers.map(|(member, _)| member.column.index()).min()
            });
            backend.limits_space = own.is_some() && limiting.contains(&backend.index);
            backend.used_bytes = self.allocator.column_bytes(Column(backend.index as u8));
        }
        let any = |state| backends.iter().any(|backend| backend.state == state);
        let online = backends
            .iter()
            .filter(|backend| backend.state == BackendState::Online);
        let online = count_columns(online.map(|b| Column(b.index as u8)));
        let (failure, code) = (self.members.check_writes().err(), self.geometry.code());
        let state = if failure.is_some() || online < code.needed() {
            State::Failed
        } else if any(BackendState::Rebuilding) || (is_healing && online == code.columns()) {
            State::Rebuilding
        } else if online < code.columns() || is_damaged {
            State::Degraded
        } else {
            State::Healthy
        };
        let scrub = self.repair.scrub_progress();
        Status {
            state,
            waiting: failure.is_some() && self.members.is_waiting(),
            resumable: failure.is_some() && !self.members.has_failed(),
            failure: failure.map(|error| error.to_string()),
            backends,
            progress: scrub.or_else(|| {
                self.repair
                    .rebuild_progress()
                    .filter(|_| state == State::Rebuilding)
            }),
            last_scrub: self.repair.last_scrub(),
            reshape: None,
            forwarding: self.members.forwarding(),
        }
    }

    fn damage_of(&self, member: &Member) -> MemberDamage {
        let (waiting_stripes, stuck_stripes) = self.damage.suspects().count(member.label);
        let needs_metadata = member.health.lock().needs_metadata;
        MemberDamage {
            waiting_stripes,
            stuck_stripes,
            needs_metadata,
            awaits_metadata: needs_metadata && !member.import_retries.lock().has_failed(),
        }
    }

    /// The counters since the pool was opened.
    pub fn stats(&self) -> Stats {
        let (repair, healed_bytes) = self.repair.counters();
        Stats {
            repair,
            healed_bytes,
            read_bytes: self.reader.read_bytes(),
            scrubs: self.repair.scrubs(),
            ..self.writer.stats()
        }
    }
}
