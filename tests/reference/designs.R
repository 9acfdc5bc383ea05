# Writes designs.json: R's results for replicate weights, clusters, lonely PSUs and QIC. Run from the project's root.
library(survey)
library(geepack)
read <- function(name) read.csv(file.path("sklong", "datasets", "data", paste0(name, ".csv")))
se <- function(fit) unname(sqrt(diag(vcov(fit))))
tight <- glm.control(epsilon = 1e-13, maxit = 100)
fit <- function(design) {
  model <- svyglm(high ~ meals + ell, design, family = quasibinomial, control = tight)
  list(coef = unname(coef(model)), se = se(model), df = degf(design))
}

api <- read("api_stratified")
number <- match(api$school, unique(api$school)) - 1
api$stratum <- number %% 6
api$psu <- number %% 12
api$lone <- ifelse(api$psu == 0, 99, ifelse(api$psu == 6, 1, api$stratum))
paired <- svydesign(ids = ~psu, strata = ~stratum, weights = ~pw, data = api)
plain <- svydesign(ids = ~psu, weights = ~pw, data = api)

replicated <- function(design, ...) {
  set.seed(1)
  design <- as.svrepdesign(design, ...)
  factors <- weights(design, "replication")[match(0:11, api$psu), ]
  c(fit(design), list(factors_by_psu = unname(as.matrix(factors))))
}
results <- list(
  clusters = fit(paired),
  jk1 = replicated(plain, type = "JK1"),
  jkn = replicated(paired, type = "JKn"),
  jkn_mse = replicated(paired, type = "JKn", mse = TRUE),
  brr = replicated(paired, type = "BRR"),
  fay = replicated(paired, type = "Fay", fay.rho = 0.3),
  bootstrap = replicated(plain, type = "subbootstrap", replicates = 20)
)
options(survey.lonely.psu = "adjust")
results$lonely <- fit(svydesign(ids = ~psu, strata = ~lone, weights = ~pw, data = api))

ohio <- read("ohio")
model <- geeglm(wheeze ~ age + smoke, binomial, ohio, id = id, corstr = "exchangeable")
results$qic_ohio <- as.list(QIC(model))
results$anova_ohio <- anova(geeglm(wheeze ~ smoke + factor(age), binomial, ohio, id = id, corstr = "exchangeable"))$X2[2]
results$versions <- sapply(c("survey", "geepack"), function(p) as.character(packageVersion(p)), simplify = FALSE)
jsonlite::write_json(results, "tests/reference/designs.json", digits = 10, auto_unbox = TRUE)
