//! etcd's alarms, and the advice that an operator is given for each.

use std::fmt;

use serde::Serialize;

/// A condition under which etcd refuses writes until an operator clears it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum Alarm {
    NoSpace,
    Corrupt,
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoSpace => {
                "etcd has raised its NOSPACE alarm, and takes no writes while it is over its space quota; \
                 run `etcdctl compact`, `etcdctl defrag` and `etcdctl alarm disarm`"
            }
            Self::Corrupt => "etcd has raised its CORRUPT alarm; replace the member that `etcdctl alarm list` names",
        })
    }
}
