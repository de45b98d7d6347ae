"""The full reference of each work that `methods()` may cite."""

import re

#: By the authors and the year as a sentence gives them, without brackets.
REFERENCES = {
    "Angrist, Imbens and Rubin 1996": "Angrist, J. D., Imbens, G. W. and Rubin, D. B. (1996). "
    "Identification of causal effects using instrumental variables. Journal of the American "
    "Statistical Association 91, 444-455.",
    "Bell and McCaffrey 2002": "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in "
    "standard errors for linear regression with multi-stage samples. Survey Methodology 28, "
    "169-181.",
    "Chernozhukov, Demirer, Duflo and Fernández-Val 2018": "Chernozhukov, V., Demirer, M., Duflo, "
    "E. and Fernández-Val, I. (2018). Generic machine learning inference on heterogeneous "
    "treatment effects in randomized experiments. NBER Working Paper 24678.",
    "Ding, Feller and Miratrix 2019": "Ding, P., Feller, A. and Miratrix, L. (2019). Decomposing "
    "treatment effect variation. Journal of the American Statistical Association 114, 304-317.",
    "Hodges and Lehmann 1963": "Hodges, J. L. and Lehmann, E. L. (1963). Estimates of location "
    "based on rank tests. Annals of Mathematical Statistics 34, 598-611.",
    "Holm 1979": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6, 65-70.",
    "Huber 1964": "Huber, P. J. (1964). Robust estimation of a location parameter. Annals of "
    "Mathematical Statistics 35, 73-101.",
    "Keele and Miratrix 2019": "Keele, L. and Miratrix, L. (2019). Randomization inference for "
    "outcomes with clumping at zero. The American Statistician 73, 141-150.",
    "Lin 2013": "Lin, W. (2013). Agnostic notes on regression adjustments to experimental data: "
    "reexamining Freedman's critique. Annals of Applied Statistics 7, 295-318.",
    "MacKinnon and White 1985": "MacKinnon, J. G. and White, H. (1985). Some "
    "heteroskedasticity-consistent covariance matrix estimators with improved finite sample "
    "properties. Journal of Econometrics 29, 305-325.",
    "Makarov 1981": "Makarov, G. D. (1981). Estimates for the distribution function of a sum of "
    "two random variables when the marginal distributions are fixed. Theory of Probability and "
    "Its Applications 26, 803-806.",
    "Marcus, Peritz and Gabriel 1976": "Marcus, R., Peritz, E. and Gabriel, K. R. (1976). On "
    "closed testing procedures with special reference to ordered analysis of variance. Biometrika "
    "63, 655-660.",
    "Neyman 1937": "Neyman, J. (1937). Smooth test for goodness of fit. Skandinavisk "
    "Aktuarietidskrift 20, 149-199.",
    "Neyman 1959": "Neyman, J. (1959). Optimal asymptotic tests of composite statistical "
    "hypotheses. In U. Grenander (ed.), Probability and Statistics, 213-234. Wiley.",
    "Ramirez-Cuellar": "Ramirez-Cuellar, J. Testing for Idiosyncratic Treatment Effect "
    "Heterogeneity.",
    "Rosenbaum 2010": "Rosenbaum, P. R. (2010). Design of Observational Studies. Springer.",
    "Simes 1986": "Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of "
    "significance. Biometrika 73, 751-754.",
    "Westfall and Young 1993": "Westfall, P. H. and Young, S. S. (1993). Resampling-Based "
    "Multiple Testing. Wiley.",
    "Zhao and Ding 2024": "Zhao, A. and Ding, P. (2024). To adjust or not to adjust? Estimating "
    "the average treatment effect in randomized experiments with missing covariates. Journal of "
    "the American Statistical Association 119, 450-460.",
}


def cited_in(text: str) -> list[str]:
    """The references of the works that the text cites, in alphabetical order."""
    plain = re.sub(r"[()]", "", text)
    return [reference for citation, reference in REFERENCES.items() if citation in plain]
