//! Counts the calls that a verdict allows against the server's limits.

use toolgate_policy::Reason;

use crate::host::Host;
use crate::judge::{Standing, Verdict};
use crate::limit::service::Question;
use crate::limit::{self, Counters};
use crate::refusal::Refusal;
use crate::settings::Settings;

/// Whether the rate-limit service has let a request's calls through.
pub type ServiceAnswer = Result<(), Refusal>;

/// Returns the verdict, with its calls refused if they are over a limit.
///
/// The error is a question that the rate-limit service must answer first. The policy may change meanwhile, so the
/// body is then judged again, and this is called with the `answer`.
pub fn count_calls<'a>(
    standing: &Standing<'a>,
    verdict: Verdict<'a>,
    answer: Option<ServiceAnswer>,
    counters: &Counters,
    host: &impl Host,
) -> Result<Verdict<'a>, Question> {
    let (Ok(judge), None) = (&standing.judge, &verdict.refusal) else { return Ok(verdict) };
    let tools = verdict.findings.iter().filter_map(|finding| finding.tool());
    let charges =
        limit::charges(&judge.server.rules().limits, judge.caller, judge.evaluator.session(), tools);
    if charges.is_empty() {
        return Ok(verdict);
    }
    let server = &standing.request.destination;
    let counted = match (answer, &standing.settings.rate_limit_service) {
        (Some(answer), _) => answer,
        (None, Some(service)) => return Err(Question::new(&service.domain, server, &charges, standing.now)),
        (None, None) => counters.take(server, &charges, host, standing.now),
    };
    Ok(match counted {
        Ok(()) => verdict,
        Err(refusal) => standing.over_a_limit(verdict, &refusal),
    })
}

/// `reply` is the body of the service's reply, which is empty if the call failed.
pub fn read_service_answer(
    question: &Question,
    reply: &[u8],
    settings: &Settings,
    host: &impl Host,
) -> ServiceAnswer {
    let answer = question.outcome(reply);
    if answer.as_ref().is_err_and(|refusal| refusal.reason == Reason::RateLimitUnavailable) {
        host.count_rate_limit_failure();
        if settings.rate_limit_service.as_ref().is_some_and(|service| service.fail_open) {
            return Ok(());
        }
    }
    answer
}
