//! Putting the pool's status together from what its parts know.

use std::os::unix::ffi::OsStrExt;

use mubfs_backends::{Column, GroupId};

use super::layout::{Kind, records};
use super::members::{Member, count_columns};
use super::{BackendState, Pool, State, Stats, Status};

fn describe_damage(waiting: u64, stuck: u64) -> Option<String> {
    match (waiting, stuck) {
        (0, 0) => None,
        (1, 0) => Some("1 stripe awaits healing".to_owned()),
        (0, 1) => Some("1 stripe could not be healed".to_owned()),
        (0, _) => Some(format!("{stuck} stripes could not be healed")),
        _ => Some(format!("{} stripes await healing", waiting + stuck)),
    }
}

impl Pool {
    /// The state of the pool and its backends. Never waits for a backend.
    pub fn status(&self) -> Status {
        let (mut backends, spaces) = (self.members.statuses(), self.members.spaces());
        let (mut is_healing, mut is_damaged) = (false, false);
        for backend in &mut backends {
            let own = spaces
                .iter()
                .find(|(m, _)| m.site.name().as_bytes() == backend.path);
            let count = |member: &Member| self.damage.suspects().count(member.label);
            let (waiting, stuck) = own.map_or((0, 0), |(member, _)| count(member));
            is_healing |= waiting > 0 && self.is_writable();
            is_damaged |= waiting + stuck > 0;
            backend.reason = backend
                .reason
                .take()
                .or_else(|| describe_damage(waiting, stuck));
            backend.free_bytes = own.map(|(_, space)| space.free_bytes);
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
            failure: failure.map(|error| error.to_string()),
            backends,
            progress: scrub.or_else(|| {
                self.repair
                    .rebuild_progress()
                    .filter(|_| state == State::Rebuilding)
            }),
            last_scrub: records::get(&self.index, Kind::LastScrub, GroupId(0)).unwrap_or(None),
        }
    }

    /// The counters since the pool was opened.
    pub fn stats(&self) -> Stats {
        let (repair, healed_bytes) = self.repair.counters();
        Stats {
            repair,
            healed_bytes,
            ..self.writer.stats()
        }
    }
}
