//! The calls that the server offers, each with the access that it needs.
//!
//! Both HTTP and gRPC turn a request into a [`Call`] first and dispatch on that, so no handler can be reached without
//! an entry in the table below.

use crate::rpc::Access;

/// Declares each call with its name in logs and metrics, and its access level. Neither has a default.
macro_rules! calls {
    ($($(#[$doc:meta])* $call:ident = ($name:literal, $access:ident),)+) => {
        /// What a request asks for, over either protocol.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(super) enum Call { $($(#[$doc])* $call,)+ }

        impl Call {
            /// The call's name in logs and metrics.
            pub(super) fn name(self) -> &'static str {
                match self { $(Self::$call => $name,)+ }
            }

            /// The access level that a request's API key must grant.
            pub(super) fn access(self) -> Access {
                match self { $(Self::$call => Access::$access,)+ }
            }
        }
    };
}

calls! {
    Health = ("health", Public),
    Ready = ("ready", Public),
    OpenApi = ("openapi", Public),
    Console = ("console", Public),
    Reflection = ("reflection", Public),
    Metrics = ("metrics", Read),
    List = ("list", Read),
    Describe = ("describe", Read),
    Search = ("search", Read),
    Count = ("count", Read),
    Get = ("get", Read),
    Query = ("query", Read),
    Scan = ("scan", Read),
    Facets = ("facets", Read),
    Schema = ("schema", Read),
    #[cfg_attr(not(feature = "cluster"), allow(dead_code))]
    ClusterStatus = ("cluster_status", Read),
    Create = ("create", Write),
    Drop = ("drop", Write),
    Upsert = ("upsert", Write),
    BulkUpsert = ("bulk_upsert", Write),
    SetAttributes = ("set_attributes", Write),
    UpdateAttributes = ("update_attributes", Write),
    AddField = ("add_field", Write),
    SetMetadata = ("set_metadata", Write),
    Delete = ("delete", Write),
    Compact = ("compact", Write),
    /// An HTTP route or a gRPC service that does not exist. It is always refused, and no key is needed to learn that.
    UnknownRoute = ("unknown", Public),
    /// A method of the gRPC service `Indexes` that has no entry here. It is always refused.
    UnknownMethod = ("unknown", Write),
}
