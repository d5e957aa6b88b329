//! Spreading computation, such as encoding, over the processor's cores.

use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::thread::Builder;

use super::Runner;

/// Each thread holds a batch of a few MiB, so more of them would only cost memory.
const MAX_THREADS: usize = 8;
/// Fewer stripes are computed sooner than a thread starts.
const MIN_STRIPES: usize = 8;

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get));

impl Runner {
    /// How many computations are worth running at once. A simulation runs one.
    pub fn cores(&self) -> usize {
        match self.is_threaded() {
            true => CORES.min(MAX_THREADS),
            false => 1,
        }
    }

    /// The results of `work` for all `items`, in their order. They are computed as they are asked for,
    /// one for each core at a time, so each item should be worth a thread.
    pub fn spread<I: Sync, T: Send>(
        &self,
        items: &[I],
        work: impl Fn(&I) -> T + Sync,
    ) -> impl Iterator<Item = T> {
        (items.chunks(self.cores())).flat_map(move |some| all_at_once(some, &work))
    }

    /// Like `spread`, for the stripes of a batch. Each core takes an equal part of them.
    pub fn spread_stripes<T: Send>(
        &self,
        count: usize,
        work: impl Fn(usize) -> T + Sync,
    ) -> Vec<T> {
        let part = count.div_ceil(self.cores()).max(MIN_STRIPES);
        let firsts = Vec::from_iter((0..count).step_by(part));
        let work = |first: &usize| Vec::from_iter((*first..count.min(first + part)).map(&work));
        self.spread(&firsts, work).flatten().collect()
    }
}

fn all_at_once<I: Sync, T: Send>(items: &[I], work: &(impl Fn(&I) -> T + Sync)) -> Vec<T> {
    std::thread::scope(|scope| {
        let start = |item| {
            let thread = Builder::new().name("compute".to_owned());
            thread.spawn_scoped(scope, move || work(item)).ok()
        };
        let others: Vec<_> = items[1..].iter().map(start).collect();
        // The first item has no thread of its own, and neither has one whose thread could not start.
        let threads = [None].into_iter().chain(others);
        let finish = |(item, thread): (_, Option<std::thread::ScopedJoinHandle<T>>)| match thread {
            Some(thread) => {
                (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            }
            None => work(item),
        };
        items.iter().zip(threads).map(finish).collect()
    })
}
