
/* New prices from the next step on, for the inputs, the outputs and the constraints in turn. NULL
 * leaves those as they are. The tables are fixed, so a sell below its buy is refused for a signal
 * whose two were equal when this code was generated. */
${NAME}_API int ${name}_set_prices(${name}_state *s, const $real *buy, const $real *sell, const $real *peak_paid);
