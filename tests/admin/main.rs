//! What an administrator is told, and what becomes of their slips.

mod advice;
mod events;
mod finding;
mod late_scrubs;
mod pools;
mod progress;
mod slips;
