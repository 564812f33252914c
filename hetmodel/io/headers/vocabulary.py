"""The words of which headers are made, in lower case, with letters and digits only."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=8192)
def squash(header: str) -> str:
    """Lower-case letters and digits only, without accents."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", header).casefold())


def _words(**groups: str) -> dict[str, str]:
    return {word: name for name, words in groups.items() for word in words.split()}


# Whole headers, or a whole header beside a word for an arm.

LABELS = _words(  # the best first
    study="study studlab slab metastudylabel studylabel studyname studyorsubgroup studies "
    "authoryear author authors firstauthor trialname trial studyid name label citation reference "
    "publication paper source studie etude estudio autor id rowlabel"
)
ARM_OF = _words(
    **{
        "1": "treatment treated treat trt tx experimental experiment exp intervention interv int "
        "active e t 1 g1",
        "2": "control controls ctrl ctl cont con comparator comparison placebo c 2 0 g2",
    }
)
PER_ARM = _words(
    n="n ni total size samplesize sample participants patients subjects nopatients nobs ntotal "
    "totaln nparticipants npatients numberparticipants numberpatients",
    mean="mean means m average avg",
    sd="sd sds stdev stddev std standarddeviation stddeviation",
    se="se sem stderr stderror standarderror",
    events="events event cases x deaths death pos positive responders successes nevents "
    "numberevents",
    nonevents="nonevents nonevent noevent noncases nodeath neg negative failures",
    time="time persontime personyears pyears py",
    median="median med",
    q1="q1 lowerquartile firstquartile p25",
    q3="q3 upperquartile thirdquartile p75",
    min="min minimum",
    max="max maximum",
    lower="lower lowerci cilower lowerlimit lowercl lowerbound cistart lci lcl ll lb cilb cilow "
    "lowci cil cilo conflow lowercilimit cilowerlimit cilowerbound lowerconfidencelimit metacil",
    upper="upper upperci ciupper upperlimit uppercl upperbound ciend uci ucl ul ub ciub cihigh "
    "highci ciu cihi confhigh uppercilimit ciupperlimit ciupperbound upperconfidencelimit metaciu",
    ci_level="cilevel conflevel confidencelevel",
)
COMPOSITE = {
    "meansd": ("mean", "sd"),
    "msd": ("mean", "sd"),
    "meanstandarddeviation": ("mean", "sd"),
    "meanse": ("mean", "se"),
    "meansem": ("mean", "se"),
    "meanci": ("mean", "lower", "upper"),
    "nn": ("events", "n"),
    "eventstotal": ("events", "n"),
    "eventsn": ("events", "n"),
    "casestotal": ("events", "n"),
    "medianiqr": ("median", "q1", "q3"),
    "medianq1q3": ("median", "q1", "q3"),
    "medianrange": ("median", "min", "max"),
    "medianminmax": ("median", "min", "max"),
    "iqr": ("q1", "q3"),
    "range": ("min", "max"),
    "ci": ("lower", "upper"),
}
PER_STUDY = _words(
    effect="yi y te es metaes theta effect effectsize estimate effectestimate",
    variance="vi v var variance samplingvariance varte",
    se="sei sete sees metase seeffect seeffectsize",
    t="t tvalue tstat tstatistic tval",
    p="p pvalue pval",
    oe="oe ominuse",
    arm="arm group condition treatment intervention treat trt",
    events1="ai",
    nonevents1="bi",
    nonevents2="di",
)
# Headers that name a measure: on the analysis scale, and on the natural scale.
ANALYSIS_SCALE = _words(
    MD="md wmd meandifference meandiff differenceinmeans",
    SMD="smd g d hedgesg cohensd cohend stdmeandifference standardisedmeandifference "
    "standardizedmeandifference",
    RD="rd riskdifference",
    ZCOR="zcor fisherz fishersz",
    PLO="plo logit logitproportion",
)
NATURAL_SCALE = _words(
    OR="or oddsratio",
    RR="rr riskratio relativerisk",
    HR="hr hazardratio",
    IRR="irr rateratio incidencerateratio",
    ROM="rom ratiomeans",
    ZCOR="r ri cor corr correlation pearsonr",
    PLO="proportion prop prevalence",
)
STATED = ("yi", "te", "metaes", "theta")  # on the analysis scale by their programs' custom
VAGUE = {"effect", "size", "estimate", "es"}
FILLER = {"of", "in", "the", "group", "arm", "with", "for", "per", "iv", "random", "fixed"}

# Further words, which count as parts of a header. The column's numbers must bear them out.

ARM_PARTS = ARM_OF | _words(
    **{
        "1": "tr trmt treatments exper expt exptl inter intv interventions ig eg tg exposed verum",
        "2": "plac pbo plc plb cntrl contr ctr cnt comp cg sham usualcare standardcare waitlist "
        "tau untreated notreatment unexposed nonexposed vehicle treatmentasusual standardtreatment "
        "usualtreatment conventionaltreatment minimalintervention activecontrol standardtherapy",
    }
)
STATISTIC_PARTS = PER_ARM | _words(
    n="no num number tot pts ss denominator denom rep reps replicates samples numberof",
    mean="ave xbar media mittelwert moyenne",
    sd="s stdv sdev stdeviation",
    se="ste sterr sterror error sei sete sees",
    variance="v var variance vi vari samplingvariance",
    events="ev evt evts case numerator success responder xi",
    nonevents="withoutevent withoutevents eventfree noncase nonresponders",
    time="personyear patientyears pyrs pys ptime persondays personmonths",
    lower="low lo lwr lcb lbound lowerb",
    upper="high hi up upr upp ucb ubound upperb",
    t="tvalue tstat tstatistic tval",
    p="pvalue pval",
)
GENERIC_PARTS = {"est", "beta", "b", "coef", "coeff", "coefficient", "eff", "pointestimate"}
LOGGED_PARTS = {
    "logte",
    "lnte",
    "loges",
    "lnes",
    "logeffect",
    "lneffect",
    "logestimate",
    "logratio",
}
ANALYSIS_PARTS = _words(
    MD="diff difference meandif",
    SMD="hedges hedgeg hedge cohen cohens gi",
    ZCOR="z zr fz fisher zi",
    RR="lrr",
    OR="lor",
    MC="mc",
    SMCC="smcc",
    SMCR="smcr",
    PFT="pft",
    IRLN="irln",
)
NATURAL_PARTS = _words(
    OR="aor",
    HR="ahr",
    RR="arrr",
    ROM="responseratio ratioofmeans",
    ZCOR="pearson rho pearsonsr",
    PLO="prev",
    IRLN="incidencerate",
)
TIMES = _words(
    baseline="baseline base bl pre pretest before initial preop",
    final="final post posttest after end endpoint endline postop",
    change="change chg delta gain changefrombaseline",
    followup="followup fu",
)
TIME_UNITS = _words(
    hour="h hour hours",
    day="day days",
    week="w wk wks week weeks",
    month="mo mos month months",
    year="yr yrs year years",
    time="time visit wave",
)
PEOPLE = {"patients", "participants", "subjects", "samplesize", "total"}
# They say nothing of what a column holds.
IDLE_PARTS = FILLER | {"grp", "gr", "groups", "at", "value", "values", "score", "raw", "limit"}
IDLE_PARTS |= {"bound", "conf", "interval", "reported", "outcome", "analysed", "analyzed", "cl"}
IDLE_PARTS |= {"point", "kg", "mg", "mm", "cm", "ml", "mmhg", "mmol", "dl"}
# With one of these, the numbers are not the statistic itself.
SPOILERS = {"percent", "percentage", "pct", "perc", "squared", "square", "sq", "inverse", "inv"}
SPOILERS |= {"reciprocal", "thousand", "thousands", "million", "millions", "sided", "tailed", "cv"}
SPOILERS |= {"log", "ln", "id", "type", "unit", "units", "source", "method", "direction", "code"}
SPOILERS |= {"rate", "ratio", "flag", "imputed", "rank", "tail", "df", "geometric", "sqrt"}
SPOILERS |= {"free", "heterogeneity"}
# What describes a study. Such a column is no part of an effect unless the user says so.
COVARIATES = {"year", "yr", "age", "sex", "gender", "female", "females", "male", "males", "women"}
COVARIATES |= {"men", "dose", "dosage", "duration", "quality", "rob", "bias", "latitude", "ablat"}
COVARIATES |= {"longitude", "bmi", "weight", "weights", "dropout", "dropouts", "lost", "withdrawn"}
COVARIATES |= {"attrition", "sessions", "education", "missing", "excluded", "jadad", "nos", "date"}
