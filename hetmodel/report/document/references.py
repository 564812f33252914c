"""The works that a report cites. Each is listed if its key appears in the report's text."""

from __future__ import annotations

_WORKS = {
    "Borenstein": "Borenstein M, Higgins JPT, et al. (2017). Res Synth Methods 8:5.",
    "Cairns": (
        "Cairns M, Prendergast L (2020). On ratio measures of population heterogeneity for "
        "meta-analyses."
    ),
    "DerSimonian": "DerSimonian R, Laird N (1986). Control Clin Trials 7:177.",
    "Duval": "Duval S, Tweedie R (2000). Biometrics 56:455.",
    "Peters": "Peters JL, Sutton AJ, Jones DR, Abrams KR, Rushton L (2006). JAMA 295:676.",
    "Egger": "Egger M, Davey Smith G, Schneider M, Minder C (1997). BMJ 315:629.",
    "Hardy": "Hardy RJ, Thompson SG (1996). Stat Med 15:619.",
    "Hedges 1983": "Hedges LV (1983). Psychol Bull 93:388.",
    "Spiegelhalter": "Higgins JPT, Thompson SG, Spiegelhalter DJ (2009). J R Stat Soc A 172:137.",
    "Hunter": "Hunter JE, Schmidt FL (2004). Methods of Meta-Analysis, 2nd edition. Sage.",
    "Knapp": "Knapp G, Hartung J (2003). Stat Med 22:2693.",
    "Konstantopoulos": "Konstantopoulos S (2011). Res Synth Methods 2:61.",
    "Lin 2020": "Lin L (2020). J Eval Clin Pract 26:376.",
    "Luo": "Luo D, Wan X, Liu J, Tong T (2018). Stat Methods Med Res 27:1785.",
    "Mantel": "Mantel N, Haenszel W (1959). J Natl Cancer Inst 22:719.",
    "Nakagawa et al. 2015": "Nakagawa S, Poulin R, et al. (2015). Methods Ecol Evol 6:143.",
    "Paule": "Paule RC, Mandel J (1982). J Res Natl Bur Stand 87:377.",
    "Rhodes": "Rhodes KM, Turner RM, Higgins JPT (2015). J Clin Epidemiol 68:52.",
    "Sangnawakij": "Sangnawakij P, Böhning D, et al. (2019). Stat Methods Med Res 28:196.",
    "Shi et al": "Shi J, Luo D, Weng H, et al. (2020). Res Synth Methods 11:641.",
    "Sidik": "Sidik K, Jonkman JN (2005). J R Stat Soc C 54:367.",
    "Stijnen": "Stijnen T, Hamza TH, Özdemir P (2010). Stat Med 29:3046.",
    "Tipton": "Tipton E (2015). Psychol Methods 20:375.",
    "Turner": "Turner RM, Jackson D, Wei Y, Thompson SG, Higgins JPT (2015). Stat Med 34:984.",
    "Viechtbauer 2005": "Viechtbauer W (2005). J Educ Behav Stat 30:261.",
    "Viechtbauer 2007": "Viechtbauer W (2007). Stat Med 26:37.",
    "Wan et al": "Wan X, Wang W, Liu J, Tong T (2014). BMC Med Res Methodol 14:135.",
    "Yang": (
        "Yang K, Lin E, Xu W, Zhu L, Tong T (2025). An alternative measure for quantifying the "
        "heterogeneity in meta-analysis. Stat Med."
    ),
    "Yusuf": "Yusuf S, Peto R, Lewis J, Collins R, Sleight P (1985). Prog Cardiovasc Dis 27:335.",
}


def cited_in(text: str) -> list[str]:
    return [work for key, work in _WORKS.items() if key in text]
