//! A configuration joined to its running state. A reload swaps one for another, whole.

use std::io;
use std::sync::Arc;

use crate::config::Config;
use crate::limiter::Limiter;
use crate::proxy::Upstreams;
use crate::store::HashKey;
use crate::store::redis::Redis;
use crate::store::state_file::StateFile;
use crate::telemetry::StoreStats;

pub struct Generation {
    pub config: Config,
    pub limiter: Limiter,
    pub upstreams: Upstreams,
    /// One for each `redis` setting.
    pub stores: Vec<Option<Arc<Redis>>>,
    /// The one that the process started with.
    pub state_file: Option<Arc<StateFile>>,
}

impl Generation {
    pub async fn first(config: Config) -> io::Result<Self> {
        let state_file = config.settings.state_file.as_deref().map(StateFile::open).transpose()?;
        let hash_key =
            state_file.as_ref().map_or_else(HashKey::random, |file| Ok(file.hash_key))?;
        let stores = start_stores(&config, &[]).await?;
        let limiter = Limiter::new(config.tree.clone(), hash_key, &stores);
        if let Some(file) = &state_file {
            file.keep(limiter.lasting_registries())?;
        }
        if let Some(jwt) = &config.callers.jwt {
            jwt.start(None).await;
        }
        let upstreams = Upstreams::start(&config.balancers, &Upstreams::default()).await;
        Ok(Self { config, limiter, upstreams, stores, state_file })
    }

    /// The part of a reload that can fail. It changes nothing.
    pub async fn stores_for(&self, config: &Config) -> io::Result<Vec<Option<Arc<Redis>>>> {
        start_stores(config, &self.stores).await
    }

    pub async fn next(&self, config: Config, stores: Vec<Option<Arc<Redis>>>) -> Self {
        if let Some(jwt) = &config.callers.jwt {
            jwt.start(self.config.callers.jwt.as_ref()).await;
        }
        let upstreams = Upstreams::start(&config.balancers, &self.upstreams).await;
        let limiter = self.limiter.reloaded(config.tree.clone(), &stores);
        if let Some(file) = self.state_file.clone() {
            let registries = limiter.lasting_registries();
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || file.keep(registries)).await
            {
                tracing::error!("{error}");
            }
        }
        Self { config, limiter, upstreams, stores, state_file: self.state_file.clone() }
    }

    /// Saves what is still on its way to a store.
    pub async fn close(&self) {
        for store in self.stores.iter().flatten() {
            store.flush().await;
        }
        self.state_file.iter().for_each(|file| file.close());
    }

    /// Of each store outside memory, by its name.
    pub fn store_stats(&self) -> impl Iterator<Item = (&str, &StoreStats)> {
        let shared =
            self.stores.iter().flatten().map(|store| (store.spec.name.as_str(), store.stats()));
        shared.chain(self.state_file.iter().map(|file| ("state_file", &file.stats)))
    }

    /// What is wrong, though the process goes on serving.
    pub fn problems(&self) -> Vec<String> {
        let down = self.upstreams.statuses().into_iter().filter(|(_, status)| !status.is_up);
        let mut problems: Vec<_> = down.map(|(url, _)| format!("upstream {url} is down")).collect();
        problems.extend(self.stores.iter().flatten().filter_map(|store| store.last_error()));
        let unwritten = self.state_file.as_ref().and_then(|file| file.stats.last_error());
        problems
            .extend(unwritten.map(|cause| format!("the state file cannot be written: {cause}")));
        let unfetched = self.config.callers.jwt.as_ref().and_then(|jwt| jwt.last_error());
        problems.extend(unfetched.map(|cause| format!("the JWKS cannot be fetched: {cause}")));
        problems
    }
}

/// A store whose settings have not changed keeps its connections.
async fn start_stores(
    config: &Config,
    running: &[Option<Arc<Redis>>],
) -> io::Result<Vec<Option<Arc<Redis>>>> {
    let mut stores = Vec::new();
    for spec in config.settings.stores.iter().map(|store| store.spec.as_ref()) {
        stores.push(
            match (spec, running.iter().flatten().find(|store| Some(&store.spec) == spec)) {
                (Some(spec), None) => Some(Redis::start(spec.clone()).await?),
                (_, same) => same.cloned(),
            },
        );
    }
    Ok(stores)
}
