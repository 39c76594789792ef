//! The portal, with a real OpenID provider, API server, Envoy, browser and MCP SDK.

mod adapter;
mod browser;
mod catalog;
mod consent;
mod keys;
mod outages;
mod rights;
mod sessions;
mod sharing;
mod sign_in;
mod site;
mod teams;
mod teams_story;
