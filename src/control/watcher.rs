//! Following a request while it is carried out.

use mubfs::pool::Progress;

pub enum Update<'a> {
    Progress(Option<Progress>),
    /// A line for the user.
    Note(String),
    /// The next bytes of the command's output. An empty slice only asks whether to go on.
    Output(&'a [u8]),
}

/// Is called with the progress a few times a second, and returns whether the work should go on.
pub type Watcher<'a> = &'a mut dyn FnMut(Update) -> bool;
