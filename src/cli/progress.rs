//! Following long work: a bar on a terminal, a line now and then otherwise, and Ctrl-C.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};
use mubfs::pool::{Progress, Task};
use mubfs::text::printable;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::access::{Answer, PoolArguments};
use crate::common::failure::{During, Exit, Result, fail};
use crate::common::output::{bytes, note};
use crate::control::requests::{Request, Update};

const LINE_INTERVAL: Duration = Duration::from_secs(5);
const BAR: &str = "[{bar:30}] {wide_msg}";
/// The rate is averaged over `WINDOW`, and is shown once the samples span `SHORTEST_SPAN`.
const WINDOW: Duration = Duration::from_secs(30);
const SHORTEST_SPAN: Duration = Duration::from_secs(1);

/// What is being done and how far it is.
pub fn describe(progress: Progress) -> String {
    let percent = 100.0 * progress.done_bytes as f64 / progress.total_bytes.max(1) as f64;
    let verb = match progress.task {
        Task::Scrub => "scrubbing",
        Task::Reshape => "reshaping",
        _ => "rebuilding",
    };
    format!("{verb} {percent:.0}% of {}", bytes(progress.total_bytes))
}

/// Asks for long work and shows its progress. After Ctrl-C, `if_interrupted` says what became of it.
/// `news` is shown as soon as a reshape has begun.
pub fn follow(
    pool: &PoolArguments,
    request: Request,
    if_interrupted: &str,
    mut news: Option<String>,
) -> Result<Answer> {
    let is_reshape = request.as_reshape().is_some() || matches!(request, Request::Rebalance(_));
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends the process at once, which the pool takes as it does a crash.
        flag::register_conditional_shutdown(signal, Exit::Failed as i32, is_interrupted.clone())
            .and_then(|_| flag::register(signal, is_interrupted.clone()))
            .during("catch signals")?;
    }
    let mut meter = None;
    let answer = pool.ask(request, &mut |update| {
        match update {
            Update::Note(text) => note(format!("mubfs: {}", printable(text))),
            Update::Progress(Some(progress)) if is_reshape || progress.task != Task::Reshape => {
                if let Some(news) = news.take_if(|_| progress.task == Task::Reshape) {
                    note(news);
                }
                meter.get_or_insert_with(Meter::new).show(progress);
            }
            Update::Progress(_) | Update::Output(_) => {}
        }
        !is_interrupted.load(Ordering::Relaxed)
    });
    if let Some(meter) = meter {
        meter.bar.finish_and_clear();
    }
    match answer {
        Err(_) if is_interrupted.load(Ordering::Relaxed) => {
            fail(format!("interrupted; {if_interrupted}"))
        }
        answer => answer,
    }
}

/// Recent samples of one task's progress.
#[derive(Default)]
struct RateEstimator {
    task: Option<Task>,
    samples: VecDeque<(Instant, u64)>,
}

impl RateEstimator {
    /// The rate and the time left. What an earlier run or another task did counts for neither.
    fn estimate(&mut self, progress: Progress, now: Instant) -> String {
        let has_gone_back =
            (self.samples.back()).is_some_and(|(_, done)| *done > progress.done_bytes);
        if self.task.replace(progress.task) != Some(progress.task) || has_gone_back {
            self.samples.clear();
        }
        self.samples.retain(|(when, _)| now - *when <= WINDOW);
        self.samples.push_back((now, progress.done_bytes));
        let (first, done_then) = self.samples[0];
        let (span, done_bytes) = (now - first, progress.done_bytes - done_then);
        if span < SHORTEST_SPAN || done_bytes == 0 {
            return String::new();
        }
        let rate = done_bytes as f64 / span.as_secs_f64();
        let seconds = progress.total_bytes.saturating_sub(progress.done_bytes) as f64 / rate;
        format!(
            ", {}/s, {} left",
            bytes(rate as u64),
            HumanDuration(Duration::from_secs(seconds.min(1e9).ceil() as u64))
        )
    }
}

struct Meter {
    bar: ProgressBar,
    estimator: RateEstimator,
    last_line: Instant,
}

impl Meter {
    fn new() -> Meter {
        let target = match std::io::stderr().is_terminal() {
            true => ProgressDrawTarget::stderr(),
            false => ProgressDrawTarget::hidden(),
        };
        let style = ProgressStyle::with_template(BAR).expect("the template is valid");
        Meter {
            bar: ProgressBar::with_draw_target(None, target)
                .with_style(style.progress_chars("=> ")),
            estimator: RateEstimator::default(),
            last_line: Instant::now(),
        }
    }

    fn show(&mut self, progress: Progress) {
        let line = describe(progress) + &self.estimator.estimate(progress, Instant::now());
        self.bar.set_length(progress.total_bytes);
        self.bar.set_position(progress.done_bytes);
        if self.bar.is_hidden() && self.last_line.elapsed() >= LINE_INTERVAL {
            self.last_line = Instant::now();
            note(&line);
        }
        self.bar.set_message(line);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_from_before_or_of_another_task_is_not_in_the_rate() {
        let (mut estimator, start) = (RateEstimator::default(), Instant::now());
        let mut at = |seconds, task: &str, done_mib: u64| {
            let progress = serde_json::json!({"task": task, "done_bytes": done_mib << 20, "total_bytes": 1000 << 20});
            estimator.estimate(
                serde_json::from_value(progress).unwrap(),
                start + Duration::from_secs(seconds),
            )
        };
        assert_eq!(at(0, "rebuild", 900), "");
        assert_eq!(at(2, "rebuild", 920), ", 10.00 MiB/s, 8 seconds left");
        assert_eq!(at(3, "scrub", 950), "");
        assert_eq!(at(4, "scrub", 955), ", 5.00 MiB/s, 9 seconds left");
    }
}
