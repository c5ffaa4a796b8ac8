
/* What is known of the samples to come. Each is NULL, or ${NAME}_PLANNED values for one signal and
 * then for the next, from the sample at which the returned input acts. */
typedef struct {
  const $real *output_target, *input_target, *input_price, *disturbances, *output_low, *output_high;
} ${name}_preview;

/* A step along a preview; applied may be NULL. */
${NAME}_API int ${name}_step_ahead(${name}_state *s, const $real *measured, const $real *parameters,
                                 const $real *applied, const ${name}_preview *preview, $real *u);

/* More that may be known, in the same form: the inputs' limits, within those in force, and a
 * Tariff's prices for the inputs, the outputs and the constraints. */
typedef struct {
  const $real *input_low, *input_high, *buy, *sell;
} ${name}_supply;

/* A step along both; either may be NULL. */
${NAME}_API int ${name}_step_supplied(${name}_state *s, const $real *measured, const $real *parameters,
                                    const $real *applied, const ${name}_preview *preview,
                                    const ${name}_supply *supply, $real *u);
