//! Starts the stages, and starts again any that dies.

use std::sync::Arc;

use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, ActorStatus, SupervisionEvent};

use super::pq_filter::PqFilter;
use super::router::Router;
use super::ticket::{Address, Stages};
use super::verifier::Verifier;

pub(super) struct Supervisor;

impl Actor for Supervisor {
    type Msg = ();
    type State = Arc<Stages>;
    type Arguments = Arc<Stages>;

    async fn pre_start(&self, myself: ActorRef<()>, stages: Arc<Stages>) -> Result<Arc<Stages>, ActorProcessingErr> {
        revive_all(&stages, &myself).await?;
        Ok(stages)
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<()>,
        event: SupervisionEvent,
        stages: &mut Arc<Stages>,
    ) -> Result<(), ActorProcessingErr> {
        if let SupervisionEvent::ActorFailed(..) | SupervisionEvent::ActorTerminated(..) = event {
            tracing::error!("restarting a stage: {event}");
            revive_all(stages, &myself).await?;
        }
        Ok(())
    }
}

async fn revive_all(stages: &Arc<Stages>, supervisor: &ActorCell) -> Result<(), ActorProcessingErr> {
    revive(Verifier, &stages.verifier, stages, supervisor).await?;
    revive(PqFilter, &stages.pq_filter, stages, supervisor).await?;
    revive(Router, &stages.router, stages, supervisor).await
}

async fn revive<A: Actor<Arguments = Arc<Stages>>>(
    actor: A,
    address: &Address<A::Msg>,
    stages: &Arc<Stages>,
    supervisor: &ActorCell,
) -> Result<(), ActorProcessingErr> {
    if address.get().is_none_or(|old| old.get_status() >= ActorStatus::Stopping) {
        address.set(Actor::spawn_linked(None, actor, stages.clone(), supervisor.clone()).await?.0);
    }
    Ok(())
}
