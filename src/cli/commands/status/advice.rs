//! What `status` tells the user to do next.

use mubfs::pool::{BackendState, BackendStatus, State};
use mubfs::text::printable;

use super::spares::Spare;
use crate::cli::access::Answer;
use crate::common::health::{has_damage, is_host_away, path_of, uncovered};
use crate::common::output::{bytes, shell_word, shell_words};

/// A pool is nearly full with no more than this share of it free.
const NEARLY_FULL_DIVISOR: u64 = 20;
/// The index's disk should have this much free, and room for the index to grow by a quarter.
const INDEX_MARGIN_BYTES: u64 = 64 << 20;
/// A disk is worth replacing after this many checksum errors, or this much healing.
const WORN_ERRORS: u64 = 10;
const WORN_BYTES: u64 = 1 << 20;

struct Steps<'a> {
    answer: &'a Answer,
    /// The POOL argument.
    pool: &'a str,
    is_mounted: bool,
    lines: Vec<String>,
}

/// Lines of advice, each followed by its command. The backends that were `left_out` may be sound.
pub fn next_steps(answer: &Answer, left_out: &[&BackendStatus], spares: &[Spare]) -> Vec<String> {
    let mut steps = Steps {
        answer,
        pool: &answer.pool_words,
        is_mounted: answer.daemon.is_some(),
        lines: Vec::new(),
    };
    let state = answer.report.status.state;
    if state == State::Failed {
        steps.for_failure();
    } else if steps.is_mounted && !answer.report.is_writable && state != State::Healthy {
        steps.on_pool(
            "A read-only mount cannot rebuild. Unmount it first:",
            "unmount",
        );
    } else {
        steps.for_offline();
        steps.for_absences(left_out, spares);
        steps.for_reshape();
        steps.for_damage();
        steps.for_space();
    }
    if state != State::Failed && steps.is_mounted {
        steps.for_index();
    }
    steps.lines
}

impl Steps<'_> {
    fn advise(&mut self, advice: &str, command: String) {
        self.lines
            .extend([advice.to_owned(), format!("  mubfs {command}")]);
    }

    fn on_pool(&mut self, advice: &str, command: &str) {
        self.advise(advice, format!("{command} {}", self.pool));
    }

    fn has_snapshots(&self) -> bool {
        self.answer
            .report
            .snapshot_usage
            .is_some_and(|usage| usage.count > 0)
    }

    fn for_failure(&mut self) {
        let status = &self.answer.report.status;
        let paths = status.backends.iter().filter(|own| !own.path_in_doubt);
        let place = match self.is_mounted {
            true => format!("{} {}", shell_words(paths.map(path_of)), self.pool),
            false => format!("{} MOUNTPOINT", self.pool),
        };
        if self.is_mounted && status.resumable {
            self.on_pool(
                "Bring backends back. The pool then goes on, with all that it has accepted:",
                "status",
            );
            self.on_pool(
                "Or unmount it, which may lose the writes that no sync has covered:",
                "unmount",
            );
        } else if self.is_mounted {
            self.on_pool("Unmount the pool:", "unmount");
        }
        match status.backends.iter().any(|own| own.path_in_doubt) {
            true => self.advise(
                "These backends were moved or copied. Find those that go with them, and how to mount them:",
                "list".to_owned(),
            ),
            false => self.advise("Bring backends back, and mount it:", format!("mount {place}")),
        }
        self.advise("Or read what is left:", format!("mount -o salvage {place}"));
        if self.answer.report.is_encrypted {
            let advice = "If the pool has a key file, give each mount -o key_file=FILE too.";
            self.lines.push(advice.to_owned());
        }
    }

    fn for_offline(&mut self) {
        let mut offline = uncovered(&self.answer.report.status)
            .filter(|own| own.offline && !own.leaving)
            .peekable();
        let has_any = offline.peek().is_some();
        for backend in offline {
            let advice = format!(
                "Backend {} is offline. Once its disk is back:",
                backend.index
            );
            self.on_pool(&advice, &format!("online {}", shell_word(path_of(backend))));
        }
        if has_any {
            self.on_pool("Or mount an empty disk in its place, and run:", "rebuild");
        }
    }

    fn for_absences(&mut self, left_out: &[&BackendStatus], spares: &[Spare]) {
        let status = &self.answer.report.status;
        let mut lost = Vec::from_iter(uncovered(status).filter(|own| !own.leaving && !own.offline));
        lost.retain(|own| left_out.iter().all(|other| other.id != own.id));
        // One that is being replaced needs no second successor.
        let rebuilding = Vec::from_iter(
            lost.iter()
                .copied()
                .filter(|own| own.state == BackendState::Rebuilding),
        );
        lost.retain(|own| {
            rebuilding.iter().all(|other| other.index != own.index)
                || own.state == BackendState::Rebuilding
        });
        let any = |states: &[BackendState]| lost.iter().any(|own| states.contains(&own.state));
        if !left_out.is_empty() && !self.is_mounted {
            self.on_pool(
                "Look at the backends that were not named too:",
                "status --find",
            );
        } else if !left_out.is_empty() {
            let flag = |own: &&BackendStatus| format!(" --onto {}", shell_word(path_of(own)));
            let onto = String::from_iter(left_out.iter().map(flag));
            self.on_pool(
                "Take in what the mount was not given, and name that from now on:",
                &format!("rebuild{onto}"),
            );
        } else if lost.iter().any(|own| own.denied) {
            self.on_pool(
                "Give the files that cannot be read back to the pool's owner, and run:",
                "rebuild",
            );
        } else if any(&[BackendState::Missing, BackendState::Faulted]) {
            let is_expected =
                |own: &&BackendStatus| is_host_away(own) || own.state == BackendState::Rebuilding;
            let (first, second) = match lost.iter().all(is_expected) {
                true => (
                    "A host cannot be reached. Once it is back, its backends only catch up. To wait for that:",
                    "Only if it is gone for good, rebuild somewhere else:",
                ),
                false if self.answer.report.damaged_count() > 0 => (
                    "Damaged files may need what is lost, so reconnect it if you possibly can, and run:",
                    "Only if it is gone for good, rebuild somewhere else:",
                ),
                false => (
                    "Reconnect what is lost, or mount an empty disk in its place, and run:",
                    "Or rebuild somewhere else:",
                ),
            };
            self.on_pool(first, "rebuild");
            let spare = spares.iter().find(|own| own.may_take_over());
            let target = spare.map_or("NEW_DIRECTORY".to_owned(), |own| shell_word(own.path));
            self.on_pool(second, &format!("rebuild --onto {target}"));
        } else if any(&[BackendState::Stale]) {
            self.on_pool("Bring the stale backends up to date:", "rebuild");
        } else if status.state == State::Rebuilding {
            self.on_pool("Nothing is needed. To wait for the rebuild:", "rebuild");
        }
    }

    fn for_reshape(&mut self) {
        let report = &self.answer.report;
        if let Some(reshape) = &report.status.reshape {
            let advice = match (&reshape.stall, self.is_mounted && report.is_writable) {
                (Some(cause), _) => {
                    format!("The reshape has stalled: {cause}. Mend that, and run:")
                }
                (None, true) => "The reshape goes on by itself. To wait for it:".to_owned(),
                (None, false) => {
                    "The reshape goes on at the next writable mount, or with:".to_owned()
                }
            };
            self.on_pool(&advice, "reshape");
        }
    }

    fn for_damage(&mut self) {
        let report = &self.answer.report;
        let is_away = |own: &&BackendStatus| {
            matches!(own.state, BackendState::Missing | BackendState::Faulted) && !own.offline
        };
        let mut away = Vec::from_iter(report.status.backends.iter().filter(is_away));
        away.retain(|_| report.damaged_count() > 0);
        for backend in &away {
            if uncovered(&report.status).all(|other| other.id != backend.id) {
                let path = printable(path_of(backend));
                let advice = format!(
                    "{path} was replaced, but may hold what is damaged. If you can, reconnect it and run:"
                );
                self.on_pool(&advice, "rebuild");
            }
        }
        if report.damaged_count() > 0 && report.is_locked {
            let advice = "Without the key, the files below have only numbers. For their names, mount the pool:";
            self.advise(advice, format!("mount {} MOUNTPOINT", self.pool));
        } else if report.damaged_count() > 0 {
            let advice = match self.has_snapshots() {
                true => {
                    "Restore or delete the files below, delete the snapshots that are named, and run:"
                }
                false => "Restore the files below from a backup, or delete them, and run:",
            };
            if !away.is_empty() {
                let caution =
                    "The next step gives the data up. Take it only if no lost backend can return.";
                self.lines.push(caution.to_owned());
            }
            self.on_pool(advice, "scrub");
        } else if report.status.state == State::Degraded && has_damage(&report.status) {
            let advice = match report.status.reshape {
                Some(_) => {
                    "Heal the damage. Any in deleted files stays until the reshape has ended:"
                }
                None => "Heal the damage:",
            };
            self.on_pool(advice, "scrub");
        }
        let is_worn = |own: &&BackendStatus| {
            // Bytes healed with no error are those that a rebuild had to skip at first, and no sign of wear.
            own.checksum_errors >= WORN_ERRORS
                || (own.healed_bytes >= WORN_BYTES && own.checksum_errors + own.io_errors > 0)
        };
        let backends = &report.status.backends;
        for backend in backends.iter().filter(is_worn) {
            let is_lone = backends.iter().filter(|b| b.index == backend.index).count() == 1;
            if is_lone && backend.state == BackendState::Online && !backend.leaving {
                let (path, healed) = (printable(path_of(backend)), bytes(backend.healed_bytes));
                let advice = format!(
                    "The disk of {path} has damaged data, and {healed} was healed. Replace it:"
                );
                self.replace(&advice, backend);
                let command = format!("clear {}", shell_word(path_of(backend)));
                self.on_pool(
                    "Or, if a cable was the cause and is mended, forget its errors:",
                    &command,
                );
            }
        }
    }

    fn replace(&mut self, advice: &str, backend: &BackendStatus) {
        let path = shell_word(path_of(backend));
        let command = format!("rebuild --replace {path} --onto NEW_DIRECTORY");
        self.on_pool(advice, &command);
    }

    fn for_index(&mut self) {
        let Some(index) = &self.answer.report.index else {
            return;
        };
        let directory = printable(&index.directory);
        let trouble = match (&index.failure, index.used_bytes, index.free_bytes) {
            (Some(cause), _, _) => {
                format!(
                    "The index in {directory} cannot be used, which makes a large pool slow: {cause}."
                )
            }
            (_, Some(used), Some(free)) if free < INDEX_MARGIN_BYTES + used / 4 => {
                let (used, free) = (bytes(used), bytes(free));
                format!("The index in {directory} takes {used}, and its disk has only {free} free.")
            }
            _ => return,
        };
        let advice = "Mend that, or mount the pool again with --index-dir on another disk.";
        self.lines.extend([trouble, advice.to_owned()]);
    }

    fn for_space(&mut self) {
        let report = &self.answer.report;
        for backend in report.status.backends.iter().filter(|own| own.limits_space) {
            let path = printable(path_of(backend));
            let free = bytes(backend.free_bytes.unwrap_or(0));
            let advice = format!(
                "The disk of {path} limits the pool, with {free} free. Make room there, or replace it:"
            );
            self.replace(&advice, backend);
        }
        if report.rebalance_gain_bytes > 0 {
            let gain = bytes(report.rebalance_gain_bytes);
            let advice = format!("Some disks have room that the pool cannot use. To gain {gain}:");
            self.on_pool(&advice, "reshape --rebalance");
        }
        if self.has_snapshots() && report.free_bytes <= report.total_bytes / NEARLY_FULL_DIVISOR {
            let advice = "The pool is nearly full, and snapshots hold what is deleted or overwritten. Choose some to delete:";
            self.on_pool(advice, "snapshot list");
        }
    }
}
