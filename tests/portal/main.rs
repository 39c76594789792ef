//! The portal, with a real OpenID provider, API server, Envoy, browser and MCP SDK.

mod adapter;
mod approval;
mod browser;
mod catalog;
mod cluster_faults;
mod consent;
mod crowds;
mod endings;
mod faults;
mod keys;
mod law;
mod lifetimes;
mod local;
mod members;
mod not_stopped;
mod outages;
mod rights;
mod sessions;
mod sharing;
mod sign_in;
mod site;
mod teams;
mod teams_story;
