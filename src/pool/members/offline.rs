//! Backends that an administrator has taken out of use. Nothing looks for them, or touches their sites.

use std::os::unix::ffi::OsStrExt;

use mubfs_backends::{LabelId, Site};

use super::Members;
use super::member::Member;

impl Members {
    /// Like `fault`, with no error counted.
    pub fn take_offline(&self, member: &Member) {
        let mut live = self.live.write();
        live.retain(|other| !std::ptr::eq(&**other, member));
        member.mark_retired();
        self.set_offline(member.label, true);
        // Another may have failed since the caller counted them.
        let follow_up = self.assess_quorum(&live);
        drop(live);
        member.link.close();
        follow_up.finish();
    }

    /// For a backend that is not in use.
    pub fn set_offline(&self, label: LabelId, is_offline: bool) {
        self.trouble(label, |trouble| trouble.is_offline = is_offline);
    }

    pub fn is_offline(&self, label: LabelId) -> bool {
        (self.troubles.lock().get(&label)).is_some_and(|trouble| trouble.is_offline)
    }

    pub fn offline_labels(&self) -> Vec<LabelId> {
        let mut labels = Vec::from_iter(self.epoch.read().seats().iter().map(|seat| seat.label));
        labels.retain(|label| self.is_offline(*label));
        labels.sort();
        labels
    }

    /// Whether an offline backend was last seen at `site`, and no other is expected there.
    pub fn is_site_offline(&self, site: &dyn Site) -> bool {
        let mut statuses = self.statuses();
        statuses.retain(|own| own.path == site.name().as_bytes());
        !statuses.is_empty() && statuses.iter().all(|own| own.offline)
    }
}
