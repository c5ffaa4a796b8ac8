
/* Move the loads' cycle on by the samples for which the step was not called: after a pause, or
 * after ${name}_init, which starts at the Python controller's time. ${name}_reset keeps that time. */
${NAME}_API void ${name}_skip(${name}_state *s, long samples);
