//! One rebalance from round to round: how large the next is, when it begins, and when to stop.

use std::time::{Duration, Instant};

use super::round::{Mover, Round};
use crate::background::RateLimit;
use crate::fs::{FsError, PAGE_BYTES_U64, Result};
use crate::pool::{Control, Pool, PoolError, Reach, Rebalancing};

/// The most groups in a round. A writer may have to wait for one.
const MAX_ROUND_GROUPS: u64 = 32;
/// Later laps are for the few groups that the first made for want of room, or that changed during it.
const MAX_LAPS: u32 = 64;
/// A lap may find nothing only because writers have changed the groups since they were counted.
const MAX_IDLE_LAPS: u32 = 3;
/// The most rounds that may lose space and leave the pool with less than it had at the start.
const MAX_SETBACKS: u32 = 3;

pub(super) struct Run {
    space: Rebalancing,
    /// With its start, and what the pool could hold then.
    round: Option<(Round, Instant, Reach)>,
    rate: RateLimit,
    /// It doubles while rounds gain space, so that disks which give none back lose little.
    round_groups: u64,
    laps: u32,
    /// The laps that have begun since a round last gained space, and the rounds that have ended since then.
    idle_laps: u32,
    idle_rounds: u32,
    /// What the pool could hold before the first round.
    first_reach: Option<Reach>,
    setbacks: u32,
    /// What last kept a round from emptying its groups, unless one has done so since.
    obstacle: Option<PoolError>,
    pub moved_bytes: u64,
}

impl Run {
    pub fn new(pool: &Pool, control: &Control) -> Run {
        Run {
            space: pool.start_rebalancing(),
            round: None,
            rate: RateLimit::new(control.rate_bytes),
            round_groups: 1,
            laps: 0,
            idle_laps: 0,
            idle_rounds: 0,
            first_reach: None,
            setbacks: 0,
            obstacle: None,
            moved_bytes: 0,
        }
    }

    pub fn is_in_round(&self) -> bool {
        self.round.is_some()
    }

    /// Whether it has taken room for metadata, which only the end of the round gives back.
    pub fn owes_room(&self) -> bool {
        self.is_in_round() && self.space.has_borrowed()
    }

    /// How long to sleep for the rate. That is never during a round, which holds back free space.
    pub fn pause(&self) -> Option<Duration> {
        self.rate.pause().filter(|_| !self.is_in_round())
    }

    /// Says whether more is left. After an error no round is under way.
    pub fn step(&mut self, mover: &Mover) -> Result<bool> {
        let Some((mut round, started, reach)) = self.round.take() else {
            return self.begin_round(&mover.pool);
        };
        let (pool, moved_pages) = (&mover.pool, round.moved_pages);
        let outcome = round.step(mover, &mut self.space);
        self.moved_bytes += (round.moved_pages - moved_pages) * PAGE_BYTES_U64;
        match outcome {
            Ok(true) => {
                self.round = Some((round, started, reach));
                return Ok(true);
            }
            Ok(false) if self.space.has_emptied_all() => self.obstacle = None,
            Ok(false) if pool.has_lost_pages() => self.obstacle = Some(PoolError::RebalanceBlocked),
            Ok(false) => {}
            Err(FsError::Full) => {
                let missing_bytes = pool.group_data_bytes();
                self.obstacle = Some(PoolError::NoRoomToRebalance { missing_bytes });
            }
            Err(error) => {
                self.space.abandon_round();
                return Err(error);
            }
        }
        self.space.end_round();
        self.rate.count(started, round.moved_pages * PAGE_BYTES_U64);
        self.judge_round(reach);
        Ok(true)
    }

    /// Compares what the pool could hold after a round with that from before.
    fn judge_round(&mut self, before: Reach) {
        let (first, after) = (*self.first_reach.get_or_insert(before), self.space.reach());
        self.setbacks += u32::from(after.has_fallen_from(before) && after.has_fallen_from(first));
        match after.has_risen_from(before) {
            true => {
                self.round_groups = MAX_ROUND_GROUPS.min(2 * self.round_groups);
                (self.idle_laps, self.idle_rounds) = (0, 0);
            }
            false => (self.round_groups, self.idle_rounds) = (1, self.idle_rounds + 1),
        }
    }

    fn begin_round(&mut self, pool: &Pool) -> Result<bool> {
        pool.wait_until_writable()?;
        pool.check_all_online()?;
        // Where several disks are full, each may need a round before any space is gained.
        if self.idle_rounds > u32::from(pool.shape().columns) + 1 || self.setbacks > MAX_SETBACKS {
            return self.end(pool);
        }
        let most_groups =
            (self.rate.batch_bytes() / pool.group_data_bytes()).clamp(1, self.round_groups);
        let (started, reach) = (Instant::now(), self.space.reach());
        let groups = pool.patiently(|| self.space.begin_round(most_groups as usize))?;
        if !groups.is_empty() {
            self.round = Some((Round::new(groups), started, reach));
            return Ok(true);
        }
        (self.laps, self.idle_laps) = (self.laps + 1, self.idle_laps + 1);
        let may_go_on = self.idle_laps <= MAX_IDLE_LAPS && self.laps <= MAX_LAPS;
        match may_go_on && pool.patiently(|| self.space.begin_lap())? {
            true => Ok(true),
            false => self.end(pool),
        }
    }

    /// Fails if `status` would go on advising a rebalance.
    fn end(&mut self, pool: &Pool) -> Result<bool> {
        pool.check_all_online()?;
        match pool.advisable_gain_bytes() {
            0 => Ok(false),
            _ => Err(self
                .obstacle
                .take()
                .unwrap_or(PoolError::RebalanceFutile)
                .into()),
        }
    }
}
