//! What an administrator is told, and what becomes of their slips.

mod advice;
mod domains;
mod events;
mod finding;
mod late_scrubs;
mod monitoring;
mod pools;
mod progress;
mod settings;
mod slips;
mod spares;
mod swapping;
