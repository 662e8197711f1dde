export const streamingOperations = {};
