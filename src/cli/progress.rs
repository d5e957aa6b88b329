//! Following long work: a bar on a terminal, a line now and then otherwise, and Ctrl-C.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};
use mubfs::pool::{Progress, Task};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::access::{Answer, PoolArguments};
use super::failure::{During, Exit, Result, fail};
use super::output::{bytes, note};
use super::requests::Request;

const LINE_INTERVAL: Duration = Duration::from_secs(5);
const BAR: &str = "{msg} [{wide_bar}] {percent:>3}% of {total_bytes}, {bytes_per_sec}, {eta} left";

/// What is being done and how far it is.
pub fn describe(progress: Progress) -> String {
    let percent = 100.0 * progress.done_bytes as f64 / progress.total_bytes.max(1) as f64;
    format!(
        "{} {percent:.0}% of {}",
        verb(progress.task),
        bytes(progress.total_bytes)
    )
}

fn verb(task: Task) -> &'static str {
    match task {
        Task::Scrub => "scrubbing",
        Task::Reshape => "reshaping",
        _ => "rebuilding",
    }
}

/// Asks for long work and shows its progress. After Ctrl-C, `if_interrupted` says what became of it.
pub fn follow(pool: &PoolArguments, request: Request, if_interrupted: &str) -> Result<Answer> {
    follow_and_tell(pool, request, if_interrupted, None)
}

/// Like `follow`, and shows `news` as soon as a reshape has begun.
pub fn follow_and_tell(
    pool: &PoolArguments,
    request: Request,
    if_interrupted: &str,
    mut news: Option<String>,
) -> Result<Answer> {
    let is_reshape = matches!(request, Request::Reshape(_));
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends the process at once, which the pool takes as it does a crash.
        flag::register_conditional_shutdown(
            signal,
            Exit::Failed as i32,
            Arc::clone(&is_interrupted),
        )
        .and_then(|_| flag::register(signal, Arc::clone(&is_interrupted)))
        .during("catch signals")?;
    }
    let mut meter = None;
    let answer = pool.ask(request, &mut |progress| {
        if let Some(progress) = progress.filter(|now| is_reshape || now.task != Task::Reshape) {
            if let Some(news) = news.take_if(|_| progress.task == Task::Reshape) {
                note(news);
            }
            meter
                .get_or_insert_with(|| Meter::new(progress))
                .show(progress);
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

struct Meter {
    /// Also estimates the rate when it is hidden.
    bar: ProgressBar,
    last_line: Instant,
}

impl Meter {
    fn new(first: Progress) -> Meter {
        let target = match std::io::stderr().is_terminal() {
            true => ProgressDrawTarget::stderr(),
            false => ProgressDrawTarget::hidden(),
        };
        let style = ProgressStyle::with_template(BAR).expect("the template is valid");
        let bar = ProgressBar::with_draw_target(Some(first.total_bytes), target);
        let bar = bar
            .with_style(style.progress_chars("=> "))
            .with_position(first.done_bytes);
        // What an earlier run did must not count towards the rate.
        bar.reset_eta();
        Meter {
            bar,
            last_line: Instant::now(),
        }
    }

    fn show(&mut self, progress: Progress) {
        self.bar.set_message(verb(progress.task));
        self.bar.set_length(progress.total_bytes);
        self.bar.set_position(progress.done_bytes);
        if self.bar.is_hidden() && self.last_line.elapsed() >= LINE_INTERVAL {
            self.last_line = Instant::now();
            let (rate, left) = (
                bytes(self.bar.per_sec() as u64),
                HumanDuration(self.bar.eta()),
            );
            note(format!("{}, {rate}/s, {left} left", describe(progress)));
        }
    }
}
