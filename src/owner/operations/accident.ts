export const accidentOperations = {};
