import {juggler} from '@loopback/repository';
import {transactional} from '@loopwire/models';

/**
 * MongoDB has no auto-increment, so there a counter gives each new record its id.
 * That keeps this API the same on each database. Most applications use ObjectIds.
 */
export function numbered(
  model: juggler.PersistedModelClass,
): juggler.PersistedModelClass {
  const {dataSource, modelName} = model;
  if (dataSource?.connector?.name !== 'mongodb') return model;
  model.observe('persist', async ({isNewInstance, data}) => {
    if (!isNewInstance) return;
    // In the transaction, any two creations would conflict over the counter.
    const {value: counter} = await transactional.outside(() =>
      dataSource.execute(
        'Counter',
        'findOneAndUpdate',
        {_id: modelName},
        {$inc: {last: 1}},
        {upsert: true, returnDocument: 'after'},
      ),
    );
    data.id = counter.last;
  });
  return model;
}
